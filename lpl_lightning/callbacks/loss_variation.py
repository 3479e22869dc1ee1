"""The paper's relative loss variation, recorded while training."""

from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning.callbacks.logit_perturbation import Step, running_perturbations
from lpl_lightning.functional.targets import own_shares
from lpl_lightning.utilities.distributed import global_sum


class LossVariation(Callback):
    """Record ``(l′ - l)/l`` per class and epoch, for whichever perturbation the run has.

    l is the class's mean cross-entropy (multi-label: BCE) on the clean logits of the epoch's training steps, and l′ the
    same on the perturbed ones. A class that the epoch did not have gets NaN. Unknown labels and ignored
    samples are left out. A row with a soft target counts toward each of its classes by its share. Without a
    perturbation it records nothing.

    Attributes:
        history: One entry per epoch, which maps ``"all"``, or for multi-label data ``"positive"`` and ``"negative"``,
            to a tensor (C,).
    """

    def __init__(self) -> None:
        self.history: list[dict[str, Tensor]] = []
        self._sums: Tensor | None = None  # (clean or perturbed, kind of sample, class)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._sums = None

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        callbacks = running_perturbations(trainer)
        if not callbacks or callbacks[0].last_step is None:
            return
        sums = _summed_losses(callbacks[0].last_step)
        self._sums = sums if self._sums is None else self._sums + sums

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._sums is not None:
            clean, perturbed = global_sum(self._sums).cpu()
            kinds = ("all",) if len(clean) == 1 else ("positive", "negative")
            variation = ((perturbed - clean) / clean).masked_fill(clean == 0, torch.nan)
            self.history.append(dict(zip(kinds, variation, strict=True)))


def _summed_losses(step: Step) -> Tensor:
    both = torch.stack([step.logits.float(), step.perturbed.float()])
    if step.target.ndim == 2 and not step.soft:
        positive = -F.logsigmoid(both) * step.target.float().clamp_min(0)
        negative = -F.logsigmoid(-both) * (step.target == 0)
        return torch.stack([positive.sum(1), negative.sum(1)], dim=1)
    shares = own_shares(step.target, both[0]).float()
    losses = -both.log_softmax(2).masked_fill(shares == 0, 0)
    return (losses * shares).sum(1, keepdim=True)
