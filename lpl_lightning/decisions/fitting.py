"""From logits to decisions: what is fitted on held-out logits after training."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lpl_lightning.decisions.calibration import estimate_prior, fit_temperature
from lpl_lightning.decisions.priors import StatedPrior, training_prior
from lpl_lightning.decisions.thresholds import fit_thresholds
from lpl_lightning.errors import check_range
from lpl_lightning.functional.folds import assign_folds, sample_rows
from lpl_lightning.parts import Part

_FOLDS = 5
_MOST_CELLS = 2**22  # a temperature is one number, which a sample settles


class Decisions(Part):
    """After training, fit a temperature to a single-label model, or thresholds to a multi-label one.

    They are fitted on the out-of-fold logits of ``tuning``, or else on the validation logits of the final weights.

    Args:
        min_positives: A label with this many held-out positives gets its own threshold. Rarer ones share theirs.
    """

    def __init__(self, *, min_positives: int = 50) -> None:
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


def cross_fitting_folds(target: Tensor, groups: Tensor | None) -> Iterator[Tensor]:
    """Yield a mask for each set of rows that is judged by decisions fitted to the others. One group gives none."""
    folds = assign_folds(target, groups, _FOLDS, seed=0)
    numbers = folds.unique()
    if len(numbers) > 1:
        for number in numbers:
            yield folds == number
