"""Keeping the libraries' tips and idle warnings off the terminal."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_IDLE_LINES = re.compile(
    r"Tip:|[GT]PU available|Seed set to|Automatic Mixed Precision|Loading `train_dataloader`|`Trainer\.fit` stopped"
    r"|Restoring states from|Restored all states|Loaded model weights"
)
_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
_IDLE_WARNINGS = (
    r".*LeafSpec",
    r"LightningCLI's args parameter",
    r"Checkpoint directory .* exists and is not empty",
    r"Precision .* is not supported by the model summary",
    r"Be aware that when using `ckpt_path`",
    r"The dirpath has changed",
    r"Using `DistributedSampler` with the dataloaders",
)


@contextmanager
def without_chatter() -> Iterator[None]:
    """Drop what a user cannot act on, and show other warnings without their place in the code."""
    names = [name for name in logging.root.manager.loggerDict if name.startswith("lightning")]
    loggers = [logging.getLogger(name) for name in names]
    for logger in loggers:
        logger.addFilter(_is_news)
    usual_format = warnings.formatwarning
    warnings.formatwarning = _format_warning  # type: ignore[assignment]
    try:
        with warnings.catch_warnings():
            if "lightning" in sys.modules:  # a command that does without it must not wait for it
                from lightning.fabric.utilities.warnings import PossibleUserWarning

                warnings.filterwarnings("ignore", category=PossibleUserWarning)
            for pattern in _IDLE_WARNINGS:
                warnings.filterwarnings("ignore", pattern)
            yield
    finally:
        warnings.formatwarning = usual_format
        for logger in loggers:
            logger.removeFilter(_is_news)


@contextmanager
def without_deprecations() -> Iterator[None]:
    """Drop them as they are shown, since a library that is imported later can overrule a filter."""
    show = warnings.showwarning

    def show_others(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not (issubclass(category, _DEPRECATIONS) or "deprecat" in str(message).lower()):
            show(message, category, *place, **more)

    warnings.showwarning = show_others
    try:
        yield
    finally:
        warnings.showwarning = show


def _is_news(record: logging.LogRecord) -> bool:
    return not _IDLE_LINES.search(record.getMessage())


def _format_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"lpl: warning: {message}\n"
