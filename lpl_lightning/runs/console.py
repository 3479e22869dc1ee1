"""What a command shows of errors, warnings and the libraries' log lines."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lpl_lightning.utilities.messages import LPLError, first_line, naming_missing_packages

_IDLE_LINES = re.compile(
    r"Tip:|[GT]PU available|Seed set to|Automatic Mixed Precision|Loading `train_dataloader`|`Trainer\.fit` stopped"
    r"|Restoring states from|Restored all states|Loaded model weights"
)
_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
_IDLE_WARNINGS = re.compile(
    r"(?i:deprecat)|LeafSpec|LightningCLI's args parameter|Checkpoint directory .* exists and is not empty"
    r"|Precision .* is not supported by the model summary|Be aware that when using `ckpt_path`|The dirpath has changed"
    r"|Using `DistributedSampler` with the dataloaders"
)
_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.seed",
)
_END_OF_OUR_TRACEBACK = re.compile(r"^lpl_lightning\.[\w.]*Error: (.*)\Z", re.DOTALL | re.MULTILINE)


@contextmanager
def without_chatter() -> Iterator[None]:
    """Drop what a user cannot act on, and show other warnings without their place in the code.

    Both are done as they are shown, since a library that is imported later can overrule a filter or a format.
    """
    usual = warnings.showwarning, warnings.formatwarning

    def show_news(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        is_idle = issubclass(category, _DEPRECATIONS) or category.__name__ == "PossibleUserWarning"
        if not (is_idle or _IDLE_WARNINGS.search(str(message))):
            warnings.formatwarning = lambda message, *_, **__: f"lpl: warning: {message}\n"
            usual[0](message, category, *place, **more)

    warnings.showwarning = show_news
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_is_news)
    try:
        yield
    finally:
        warnings.showwarning, warnings.formatwarning = usual
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    return not _IDLE_LINES.search(record.getMessage())


@contextmanager
def short_messages() -> Iterator[None]:
    """Turn bad input into an exit status of 1 with a short message. A fault of the program keeps its traceback."""
    try:
        with naming_missing_packages():
            yield
    except BrokenPipeError:
        sys.exit(1)
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        print(f"lpl: error: {message}", file=sys.stderr)
        sys.exit(1)


def explain(error: BaseException) -> str | None:
    """Return the message for an error that comes from the input, and None for any other."""
    sent = _END_OF_OUR_TRACEBACK.search(str(error))  # a loader's worker or a spawned process sends all of it as text
    if sent:
        return sent[1].strip()
    for cause in _causes(error):
        if isinstance(cause, LPLError):
            return str(cause)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, argparse.ArgumentError):
        return briefly(error)
    return None


def briefly(error: BaseException) -> str:
    """Put another library's error in one line: how it begins, and what first caused it."""
    beginning = " ".join(str(error).split())[:300]
    origin = first_line(_causes(error)[-1])
    if error.__cause__ is None or "\n" not in str(error):
        return beginning
    heading = first_line(error)
    if heading.endswith(":"):
        return f"{heading} {origin}"
    return origin


def _causes(error: BaseException) -> list[BaseException]:
    chain = [error]
    while chain[-1].__cause__ is not None and chain[-1].__cause__ not in chain:
        chain.append(chain[-1].__cause__)
    return chain
