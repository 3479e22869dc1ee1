"""What the terminal says about a user's callbacks that watch a logged value."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from lpl_lightning.errors import LPLError, listing


@contextmanager
def listing_logged_names(trainer: Trainer) -> Iterator[None]:
    """Turn Lightning's error about a ``monitor`` that is not logged into one line with the names that are."""
    try:
        yield
    except Exception as error:
        for callback in [*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks]:
            if isinstance(callback, EarlyStopping | ModelCheckpoint) and _is_about(callback, error):
                raise LPLError(_unknown_monitor(callback, sorted(trainer.callback_metrics), error)) from error
        raise


def best_checkpoint_lines(trainer: Trainer) -> list[str]:
    lines = []
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_model_path:
            path = shlex.quote(callback.best_model_path)
            lines.append(f"These are the last epoch's scores. Best {callback.monitor}: lpl test --ckpt_path {path}")
    return lines


def _is_about(callback: EarlyStopping | ModelCheckpoint, error: Exception) -> bool:
    """Lightning has no class for this error, but quotes the name."""
    if callback.monitor is None:
        return False
    if isinstance(callback, EarlyStopping):
        return f"metric `{callback.monitor}`" in str(error)
    return f"(monitor={callback.monitor!r})" in str(error)


def _unknown_monitor(callback: EarlyStopping | ModelCheckpoint, names: list[str], error: Exception) -> str:
    if not names:  # spawned processes did the logging, and their error ends with the names
        return str(error).strip().splitlines()[-1]
    message = f"{type(callback).__name__} monitors {callback.monitor}, which is not logged."
    message += f" Set its monitor to one of {listing(names, most=30)}"
    if not any(name.startswith("val") for name in names):
        message += ", or hold out validation images with --data.val_fraction 0.1"
    return f"{message}."
