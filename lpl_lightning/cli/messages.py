"""What the terminal shows: bad input as a line or two, and none of the libraries' chatter."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from lpl_lightning.errors import LPLError

_CHATTER = re.compile(
    r"Tip:|[GT]PU available|Seed set to|Automatic Mixed Precision|Loading `train_dataloader`|`Trainer\.fit` stopped"
    r"|Restoring states from|Loaded model weights"
)
_IDLE_WARNINGS = (
    r".*LeafSpec",
    r"LightningCLI's args parameter",
    r"Checkpoint directory .* exists and is not empty",
    r"Precision .* is not supported by the model summary",
    r"Be aware that when using `ckpt_path`",
    r"The dirpath has changed",
    r"Using `DistributedSampler` with the dataloaders",
)
_SCAFFOLDING = re.compile(
    r"Parser key|Problem with given|Does not validate|Subtypes:|Errors:|Given value|Expected a path|.*'NoneType'>$"
)
_REMOTE = re.compile(r"^lpl_lightning\.[\w.]*Error: (.*)\Z", re.DOTALL | re.MULTILINE)


class Parser(argparse.ArgumentParser):
    """Reports a mistake without the usage text."""

    def error(self, message: str) -> NoReturn:
        raise LPLError(f"{message}. See {self.prog} --help.")


@contextmanager
def short_messages() -> Iterator[None]:
    """Turn bad input into an exit status of 1 with a short message. A fault of the program keeps its traceback."""
    names = [name for name in logging.root.manager.loggerDict if name.startswith("lightning")]
    loggers = [logging.getLogger(name) for name in names]
    for logger in loggers:
        logger.addFilter(_is_news)
    formatter, warnings.formatwarning = warnings.formatwarning, _format_warning  # type: ignore[assignment]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            for pattern in _IDLE_WARNINGS:
                warnings.filterwarnings("ignore", pattern)
            yield
    except BrokenPipeError:
        sys.exit(1)
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(f"lpl: error: {message}", file=sys.stderr)
        sys.exit(1)
    finally:
        warnings.formatwarning = formatter
        for logger in loggers:
            logger.removeFilter(_is_news)


def explain(error: BaseException) -> str | None:
    """Return the message for an error that comes from the input, and None for any other."""
    if remote := _REMOTE.search(str(error)):  # a loader's worker or a spawned process sends its whole traceback
        return remote.group(1).strip()
    if isinstance(error, LPLError):
        return str(error)
    if isinstance(error.__cause__, LPLError):
        return str(error.__cause__)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, argparse.ArgumentError | MisconfigurationException):
        return condensed(str(error))
    return None


def condensed(message: str) -> str:
    """Reduce the parser's nested account of a mistake to the option, the innermost reasons and where to look."""
    keys = [key for key in re.findall(r'Parser key "([^"]+)"', message) if key != "perturbations"]
    lines = [line.strip(" -") for line in message.splitlines() if line.strip()]
    reasons = [line[:200].rstrip(".!") for line in dict.fromkeys(lines) if not _SCAFFOLDING.match(line)]
    text = re.sub(r"<class '([\w.]+)'>|typing\.Literal", r"\1", ". ".join(reasons[:3]))
    text = text.replace("Expected a dot import path string:", "There is no class")
    text = re.sub(r"Expected a (int|float|str|bool|\[)", r"Expected \1", text)
    if not keys:
        return f"{text}."
    given = re.search(r"Given value: ([^\n{]{1,80})$", message, re.MULTILINE)
    text += f" (given: {given[1]})" if given and given[1] not in text else ""
    return f"--{'.'.join(keys)}: {text}.\n--print_config without it shows the options and their values."


def _is_news(record: logging.LogRecord) -> bool:
    return not _CHATTER.search(record.getMessage())


def _format_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"lpl: warning: {message}\n"
