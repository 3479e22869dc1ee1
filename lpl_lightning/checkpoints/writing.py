"""Writing a checkpoint file whole or not at all."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lpl_lightning.checkpoints.reading import read_checkpoint
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.files import atomic_write


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the temporary folder and then moves the file, which across file systems is a bare copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        try:
            with atomic_write(path, tidy=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:
            cause = error.__context__ or error
            reason = getattr(cause, "strerror", None) or first_line(error)
            raise LPLError(
                f"Could not save {path} ({reason}). Any earlier checkpoint is whole: make room, and resume from it."
            ) from error

    def load_checkpoint(
        self, path: Any, map_location: Callable | None = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path, weights_only=weights_only)


def use_atomic_checkpoints(trainer: Trainer) -> None:
    """Replace Lightning's default checkpoint plugin. One that the user or the strategy chose stays."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
