"""What a trained classifier does to its logits: decisions fitted on held-out logits, and the user's prior."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.decisions.held_out import HeldOut
from lpl_lightning.decisions.priors import StatedPrior, estimate_prior, fit_temperature, stated_prior, training_prior
from lpl_lightning.decisions.thresholds import fit_thresholds
from lpl_lightning.functional.folds import fold_masks, sample_rows
from lpl_lightning.metrics.counters import threshold_logits
from lpl_lightning.utilities.messages import check_range, naming_missing_packages
from lpl_lightning.utilities.parts import Part, describe_or_none

_FOLDS = 5
_MOST_CELLS = 2**22  # a temperature is one number, which a sample settles
_LEAST_SHARE = 1e-30  # keeps the logit of a class that is ruled out finite


class Decisions(Part):
    """After training, fit a temperature to a single-label model, or thresholds to a multi-label one.

    They are fitted on the out-of-fold logits of ``tuning``, or else on the validation logits of the final weights.

    Args:
        min_positives: A label with this many held-out positives gets its own threshold. Rarer ones share theirs.
    """

    @naming_missing_packages()
    def __init__(self, *, min_positives: int = 50) -> None:
        importlib.import_module("scipy")  # its absence must show before the training, and not after it
        check_range("min_positives", min_positives, 1)
        self.min_positives = min_positives

    def fit(self, logits: Tensor, target: Tensor, class_counts: Sequence[int], stated: StatedPrior) -> dict[str, Any]:
        """Return ``thresholds``, or ``temperature`` and ``learnt_prior``, as plain data.

        Args:
            logits: Of held-out images, shape (N, C).
            target: Class indices (N,), or labels (N, C) with -1 where unknown.
            class_counts: Training images per class.
            stated: The prior that the method's settings give. It is estimated if they leave a part out.
        """
        if target.ndim == 2:
            thresholds = fit_thresholds(logits, target, torch.tensor(class_counts), min_positives=self.min_positives)
            return {"thresholds": thresholds.tolist()}
        rows = sample_rows(target, _MOST_CELLS // logits.shape[1], seed=0, at_least=1)
        logits, target = logits[rows], target[rows]
        prior = stated.shares
        if stated.left_out:
            prior = estimate_prior(logits, target, prior, training_prior(class_counts))
        return {"temperature": fit_temperature(logits, target, prior), "learnt_prior": prior.tolist()}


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
        held_out: Packed logits of images that the weights have not seen, or None. Answers are calibrated on them.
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

    @torch.no_grad()
    def fit(self, settings: Decisions, held_out: HeldOut, class_counts: Sequence[int], *, fitted_on: str) -> None:
        stated = stated_prior(self.method or {}, class_counts)
        fitted = settings.fit(held_out.logits, held_out.target, class_counts, stated)
        self.record = {"fitted_on": fitted_on, "images": len(held_out.target)} | fitted

    def add_scores(self, scores: dict[str, float]) -> None:
        """Keep the cross-fitted scores of the rows that the decisions were fitted on."""
        if self.record is not None:
            self.record["scores"] = scores

    def cross_fitted(self, settings: Decisions, held_out: HeldOut, class_counts: Sequence[int]) -> Tensor:
        """Return the logits, each row under decisions that were fitted without it. Thresholds are moved to 0.5."""
        logits, target = held_out.logits, held_out.target
        decided = logits.clone()
        for held in fold_masks(target, held_out.groups, _FOLDS, seed=0):
            rule = DecisionRule(method=self.method)
            rule.fit(settings, HeldOut(logits[~held], target[~held], None), class_counts, fitted_on="other folds")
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


def describe_method(perturbation: object, loss: object, sampling: object, *, tuned: bool) -> dict[str, Any]:
    """Return the parts that train a model as plain data."""
    parts = {"perturbation": perturbation, "loss": loss, "sampling": sampling}
    method = {
        name: None if part is None else describe_or_none(part) or {"class_path": type(part).__name__}
        for name, part in parts.items()
    }
    if tuned:  # the head stays near the class means, so it learns less of the prior than its loss implies
        method["head"] = {"class_path": "the tuned head"}
    return method
