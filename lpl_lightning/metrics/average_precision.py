"""Average precision on raw logits, as scikit-learn defines it."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lpl_lightning.errors import LPLError
from lpl_lightning.metrics.checks import check_scores


def average_precision(scores: Tensor, positive: Tensor) -> float:
    """Return the mean, over the positives, of the precision among all samples that score at least as high."""
    everyone, positives = scores.sort().values, scores[positive].sort().values
    selected = len(everyone) - torch.searchsorted(everyone, positives)
    hits = len(positives) - torch.searchsorted(positives, positives)
    return (hits.double() / selected).mean().item()


class LabelAveragePrecision(Metric):
    """Each label's average precision, shape (num_labels,). A label without positives gets NaN.

    ``update`` takes logits and 0/1 targets, both (B, num_labels). No sigmoid is applied: it would turn large logits
    into ties.
    """

    higher_is_better = True
    full_state_update = False
    logits: list[Tensor]
    target: list[Tensor]

    def __init__(self, num_labels: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_labels = num_labels
        self.add_state("logits", [], dist_reduce_fx="cat")
        self.add_state("target", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, target: Tensor) -> None:
        check_scores(logits, self.num_labels)
        if target.shape != logits.shape or ((target != 0) & (target != 1)).any():
            raise LPLError(f"Expected targets of shape {tuple(logits.shape)} that hold only 0 and 1.")
        self.logits.append(logits.detach().to(torch.promote_types(logits.dtype, torch.float32), copy=True))
        self.target.append(target.to(torch.uint8, copy=True))

    def _per_label(self) -> Tensor:
        logits, target = dim_zero_cat(self.logits), dim_zero_cat(self.target)
        columns = zip(logits.cpu().T.contiguous(), target.cpu().T.bool(), strict=True)
        return logits.new_tensor([average_precision(scores, positive) for scores, positive in columns])

    def compute(self) -> Tensor:
        return self._per_label()


def mean_over_scored_labels(per_label: Tensor) -> Tensor:
    """Average the labels that have positives, and say how many have none."""
    if left_out := int(per_label.isnan().sum()):
        warnings.warn(f"mAP leaves out {left_out} of {len(per_label)} labels, which have no positives.", stacklevel=2)
    return per_label.nanmean()


class MeanAveragePrecision(LabelAveragePrecision):
    """mAP: the mean average precision of the labels that have positives. A warning counts the others.

    Example:
        >>> MeanAveragePrecision(num_labels=1)(torch.tensor([[40.0], [30.0], [20.0]]), torch.tensor([[1], [0], [1]]))
        tensor(0.8333)
    """

    def compute(self) -> Tensor:
        return mean_over_scored_labels(self._per_label())
