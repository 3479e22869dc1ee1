"""A moving average of the weights, by Lightning's callback, as a setting that checkpoints keep."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor

from lpl_lightning.utilities.messages import check_range
from lpl_lightning.utilities.parts import Part


class MovingAverage(Part):
    """Evaluates and stores an exponential moving average of the weights and the batch statistics.

    After n steps the decay is ``min(decay, (1 + n)/(10 + n))``, so a short run is not held back by its first weights.

    Config: ``method/averaging``.

    Args:
        decay: The share of the average that a step keeps.
    """

    def __init__(self, *, decay: float = 0.999) -> None:
        check_range("decay", decay, 0, 1)
        self.decay = decay

    def updated(self, average: Tensor, current: Tensor, steps: Tensor) -> Tensor:
        if not current.is_floating_point():  # a count
            return current
        decay = ((1 + steps) / (10 + steps)).clamp_max(self.decay)
        return torch.lerp(current, average, decay.to(current))


class OwnedAveraging(WeightAveraging):
    """The callback that a classifier's ``averaging=`` stands for, during one fit."""

    def __init__(self, settings: MovingAverage) -> None:
        super().__init__(avg_fn=settings.updated)

    def state_dict(self) -> dict[str, Any]:
        """Keep none, or evaluating the checkpoint would ask for this callback. The average itself is stored apart."""
        return {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.load_state_dict({"latest_update_step": trainer.global_step})
