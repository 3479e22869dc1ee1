"""Passing a Trainer's progress on to ``lpl compare``."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lpl_lightning.progress import Progress


class ReportProgress(Callback):
    """Reports the steps of training and the batches of the test. It shows nothing in its own process."""

    def __init__(self) -> None:
        self.stage: Progress | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = _if_finite(trainer.estimated_stepping_batches)
        self.stage = Progress("Training", total, "steps", show=False, done=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.stage is not None:
            self.stage.description = f"Epoch {trainer.current_epoch + 1}"
            self.stage.advance(trainer.global_step - self.stage.done)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = _if_finite(sum(trainer.num_test_batches))
        self.stage = Progress("Testing", total, "batches", show=False, done=0)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        if self.stage is not None:
            self.stage.advance()


def _if_finite(count: float) -> int | None:
    return int(count) if math.isfinite(count) and count >= 0 else None
