"""What a trained classifier does to its logits: the fitted decisions, and the prior that the user asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.decisions.fitting import Decisions, cross_fitting_folds
from lpl_lightning.decisions.held_out import HeldOut
from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.metrics.f1 import threshold_logits
from lpl_lightning.parts import NotDescribableError, describe

_LEAST_SHARE = 1e-30  # keeps the logit of a class that is ruled out finite


class Calibration(nn.Module):
    """Divides logits (B, C) by a temperature, and adds a shift (C,). As a layer it can be exported."""

    shift: Tensor | None

    def __init__(self, temperature: float | None, shift: Tensor | None) -> None:
        super().__init__()
        self.temperature = temperature
        self.register_buffer("shift", shift)

    def forward(self, logits: Tensor) -> Tensor:
        if self.temperature is not None:
            logits = logits / self.temperature
        if self.shift is not None:
            logits = logits + self.shift.to(logits.dtype).to(logits.device)
        return logits


@dataclass
class DecisionRule:
    """Plain data beside the weights, so that neither weight averaging nor a change of precision touches it.

    ``class_counts``, wherever it is asked for, are the training images per class.

    Attributes:
        record: What ``Decisions`` fitted, or None.
        method: What :func:`describe_method` says of the training, or None before training.
        prior: The class shares to predict for, or None for those that the model has learnt.
        held_out: Packed logits of images that the weights have not seen, or None. Promises are calibrated on them.
    """

    record: dict[str, Any] | None = None
    method: dict[str, Any] | None = None
    prior: Tensor | None = field(default=None, compare=False)
    held_out: str | None = field(default=None, repr=False)

    def load(self, header: dict[str, Any]) -> None:
        self.record = header.get("decisions")
        self.method = header.get("method")
        self.held_out = header.get("held_out")

    def of_final_weights(self) -> dict[str, Any]:
        """Return the entries of a checkpoint's header that are known only once training has ended."""
        return {"decisions": self.record, "held_out": self.held_out}

    def fit(self, settings: Decisions, held_out: HeldOut, class_counts: Sequence[int], *, fitted_on: str) -> None:
        fitted = self._fit(settings, held_out.logits, held_out.target, class_counts)
        self.record = {"fitted_on": fitted_on, "images": len(held_out.target)} | fitted

    def add_scores(self, scores: dict[str, float]) -> None:
        """Keep the cross-fitted scores of the rows that the decisions were fitted on."""
        if self.record is not None:
            self.record["scores"] = scores

    def cross_fitted(self, settings: Decisions, held_out: HeldOut, class_counts: Sequence[int]) -> Tensor:
        """Return the logits, each row under decisions that were fitted without it. Thresholds are moved to 0.5."""
        logits, target = held_out.logits, held_out.target
        decided = logits.clone()
        for held in cross_fitting_folds(target, held_out.groups):
            rule = DecisionRule(self._fit(settings, logits[~held], target[~held], class_counts))
            decided[held] = rule.calibration(class_counts)(logits[held])
            thresholds = rule.thresholds()
            if thresholds is not None:
                decided[held] -= threshold_logits(thresholds, logits.shape[1])
        return decided

    def fitted(self, name: str) -> Any:
        return None if self.record is None else self.record.get(name)

    def thresholds(self) -> Tensor | None:
        thresholds = self.fitted("thresholds")
        return None if thresholds is None else torch.tensor(thresholds, dtype=torch.float64)

    def calibration(self, class_counts: Sequence[int]) -> Calibration:
        """Return the temperature and, by Bayes' rule, the shift from the learnt prior to the wanted one."""
        shift = None
        if self.prior is not None:
            shift = self.prior.clamp_min(_LEAST_SHARE).log() - self.learnt_prior(class_counts).log()
        return Calibration(self.fitted("temperature"), shift)

    def learnt_prior(self, class_counts: Sequence[int]) -> Tensor:
        fitted = self.fitted("learnt_prior")
        if fitted is not None:
            return torch.tensor(fitted, dtype=torch.float64)
        return stated_prior(self.method or {}, class_counts).shares

    def unmeasured(self, class_counts: Sequence[int]) -> list[str]:
        """Name the parts of the training whose effect on the learnt prior has neither a formula nor an estimate."""
        if self.record is not None:
            return []
        return ["its training"] if self.method is None else stated_prior(self.method, class_counts).left_out

    @torch.no_grad()
    def _fit(self, settings: Decisions, logits: Tensor, target: Tensor, class_counts: Sequence[int]) -> dict[str, Any]:
        return settings.fit(logits, target, class_counts, stated_prior(self.method or {}, class_counts))


def describe_method(perturbation: object, loss: object, sampling: object, *, tuned: bool) -> dict[str, Any]:
    """Return the parts that train a model as plain data."""
    method = {"perturbation": _described(perturbation), "loss": _described(loss), "sampling": _described(sampling)}
    if tuned:  # the head stays near the class means, so it learns less of the prior than its loss implies
        method["head"] = {"class_path": "the tuned head"}
    return method


def _described(part: object) -> Any:
    try:
        return describe(part)
    except NotDescribableError:
        return {"class_path": type(part).__name__}
