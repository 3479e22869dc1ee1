"""Average precision on raw logits, as scikit-learn defines it."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from lpl_lightning.functional.targets import UNKNOWN
from lpl_lightning.metrics.base import CheckedMetric
from lpl_lightning.utilities.messages import warn


def average_precision(scores: Tensor, positive: Tensor) -> float:
    """Return the mean, over the positives, of the precision among all samples that score at least as high."""
    everyone = scores.sort().values
    positives = scores[positive].sort().values
    selected = len(everyone) - torch.searchsorted(everyone, positives)
    hits = len(positives) - torch.searchsorted(positives, positives)
    return (hits.double() / selected).mean().item()


class LabelAveragePrecision(CheckedMetric):
    """Each label's average precision, shape (num_labels,). A label without positives gets NaN.

    ``update`` takes logits and 0/1 targets, both (B, num_labels). No sigmoid is applied: it would turn large logits
    into ties. With ``unknown``, cells whose target is -1 or NaN are left out.
    """

    higher_is_better = True
    logits: list[Tensor]
    target: list[Tensor]

    def __init__(self, num_labels: int, *, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(unknown=unknown, **kwargs)
        self.num_labels = num_labels
        self.add_state("logits", [], dist_reduce_fx="cat")
        self.add_state("target", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, positive, known = self.checked_cells(logits, target, self.num_labels)
        self.logits.append(logits.to(torch.promote_types(logits.dtype, torch.float32), copy=True))
        self.target.append(positive.to(torch.int8).masked_fill(~known, UNKNOWN))

    def compute(self) -> Tensor:
        self.raise_faults()
        logits = dim_zero_cat(self.logits)
        target = dim_zero_cat(self.target)
        per_label = []
        for scores, cells in zip(logits.cpu().T, target.cpu().T, strict=True):
            known = cells != UNKNOWN
            per_label.append(average_precision(scores[known], cells[known] == 1))
        return logits.new_tensor(per_label)


def mean_over_scored_labels(per_label: Tensor) -> Tensor:
    """Average the labels that have positives, and say how many have none."""
    left_out = int(per_label.isnan().sum())
    if left_out:
        warn(f"mAP leaves out {left_out} of {len(per_label)} labels, which have no positives to score.")
    return per_label.nanmean()


class MeanAveragePrecision(LabelAveragePrecision):
    """mAP: the mean average precision of the labels that have positives. A warning counts the others.

    Example:
        >>> MeanAveragePrecision(num_labels=1)(torch.tensor([[40.0], [30.0], [20.0]]), torch.tensor([[1], [0], [1]]))
        tensor(0.8333)
    """

    def compute(self) -> Tensor:
        return mean_over_scored_labels(super().compute())
