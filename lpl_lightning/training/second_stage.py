"""Retraining the head alone at the end of a run."""

import math
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer

from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.perturbations import LogitAdjustment
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError, check_range
from lpl_lightning.utilities.parts import Part, describe

_USUAL_SHARE = 0.05


class SecondStage(Part):
    """In the Trainer's last epochs only the head learns, for balanced classes. For single-label data.

    The schedule ends where this stage starts, and the mixing, the perturbation and the loss are set aside. In place of
    class-balanced draws, cross-entropy is adjusted by the shares in which the classes are drawn. The network's weights
    stay, but its batch statistics go on following the images, which are now unmixed.

    Paper: Kang et al., "Decoupling representation and classifier for long-tailed recognition", 2020.

    Config: ``method/second_stage``.

    Args:
        epochs: Its length. None is a twentieth of the run, and at least one epoch.
        lr_factor: Its learning rate starts at this times the optimiser's, and falls along a cosine.

    Example:
        >>> from types import SimpleNamespace
        >>> SecondStage().first_epoch(SimpleNamespace(max_epochs=200))
        190
    """

    def __init__(self, *, epochs: int | None = None, lr_factor: float = 0.1) -> None:
        check_range("epochs", epochs, 1)
        check_range("lr_factor", lr_factor, open_low=True)
        self.epochs = epochs
        self.lr_factor = lr_factor
        self._criterion = CrossEntropy()
        self._log_shares = torch.zeros(())

    def first_epoch(self, trainer: Trainer) -> int:
        total = trainer.max_epochs
        if total is None or total < 0:
            raise LPLError("The second stage takes the last epochs, so the Trainer needs max_epochs.")
        own = self.epochs or max(1, round(_USUAL_SHARE * total))
        if own >= total and not getattr(trainer, "fast_dev_run", False):
            raise LPLError(f"The second stage takes {own} of the {total} epoch(s), leaving none. Raise max_epochs.")
        return max(1, total - own)

    @torch.compiler.disable
    def is_on(self, trainer: Trainer | None) -> bool:
        return trainer is not None and trainer.current_epoch >= self.first_epoch(trainer)

    def prepare(self, model: Any) -> None:
        """Work out the shares in which the classes are drawn, and tell the decisions that the model ends balanced."""
        rule = model.decision_rule
        sampling = (rule.method or {}).get("sampling")
        shares = stated_prior({"sampling": sampling}, model.data_info.class_counts).shares
        self._log_shares = shares.log().float().to(model.device)
        rule.method = {"perturbation": describe(LogitAdjustment()), "loss": None, "sampling": None}

    def loss(self, model: Any, inputs: Any, target: Tensor) -> Tensor:
        """Return this stage's loss, with no backward pass through anything but the head."""
        resting = _resting(model)
        try:
            for parameter in resting:
                parameter.requires_grad_(False)
            logits = model(inputs)
        finally:
            for parameter in resting:
                parameter.requires_grad_(True)
        return self.loss_from_logits(model, logits, target)

    def loss_from_logits(self, model: Any, logits: Tensor, target: Tensor) -> Tensor:
        callback = model.perturbation_callback
        if callback is not None:
            callback.rest()
        loss = self._criterion(at_least_float32(logits) + self._log_shares, target)
        # DDP waits for a gradient of every parameter. These are dropped again before the step.
        return loss + 0 * sum(parameter.sum() for parameter in _resting(model))

    def before_step(self, model: Any, optimizer: Optimizer) -> None:
        """Set this stage's rate, and keep momentum and weight decay from moving anything but the head."""
        trainer = model.trainer
        for parameter in _resting(model):
            parameter.grad = None
        first = self.first_epoch(trainer)
        finished_batches = compat.batches_started(trainer) - 1
        epoch = trainer.current_epoch + finished_batches / trainer.num_training_batches
        done = (epoch - first) / ((trainer.max_epochs or 0) - first)
        for group in optimizer.param_groups:
            usual_rate = group.setdefault("initial_lr", group["lr"])
            group["lr"] = usual_rate * self.lr_factor * (1 + math.cos(math.pi * done)) / 2


def _resting(model: Any) -> list[Tensor]:
    learning = set(model.head.parameters())
    return [parameter for parameter in model.parameters() if parameter.requires_grad and parameter not in learning]
