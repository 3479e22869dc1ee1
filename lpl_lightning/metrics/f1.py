"""Precision, recall and F1 from counters of size O(classes)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.metrics.base import CheckedMetric, sum_by_index
from lpl_lightning.utilities.errors import LPLError, listing

Thresholds = float | Sequence[float] | Tensor


def threshold_logits(thresholds: Thresholds, num_labels: int) -> Tensor:
    """Turn one probability, or one per label, into the float32 logit from which each label is predicted."""
    if isinstance(thresholds, Tensor):
        thresholds = thresholds.tolist()
    probabilities = np.array(thresholds, dtype=np.float64)  # on the host: Apple GPUs have no float64
    if probabilities.shape not in ((), (num_labels,)):
        raise LPLError(f"thresholds must be one number or {num_labels}, not of shape {tuple(probabilities.shape)}.")
    probabilities = np.broadcast_to(probabilities, num_labels)
    inside = (probabilities >= 0) & (probabilities <= 1)
    if not inside.all():
        outside = np.unique(probabilities[~inside]).tolist()
        raise LPLError(f"thresholds must be probabilities from 0 to 1, not {listing(outside)}.")
    with np.errstate(divide="ignore"):  # 0 and 1 give infinite logits
        return torch.from_numpy(np.log(probabilities / (1 - probabilities)).astype(np.float32))


class _F1(CheckedMetric):
    higher_is_better = True
    tally: Tensor  # per class: samples that have it, samples predicted to have it, both

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("tally", torch.zeros(num_classes, 3, dtype=torch.long), dist_reduce_fx="sum")

    def compute(self) -> dict[str, Tensor]:
        self.raise_faults()
        support, predicted, hits = self.tally.unbind(1)
        f1 = 2 * hits / (support + predicted)
        return {
            "macro_f1": f1.nanmean(),
            "micro_f1": 2 * hits.sum() / (support.sum() + predicted.sum()),
            "precision": hits / predicted,
            "recall": hits / support,
            "f1": f1,
            "support": support.clone(),
        }


class ClassF1(_F1):
    """Precision, recall and F1 of the top class.

    ``update`` takes logits (B, C) and class indices (B,); rows with index -100 are left out. ``compute`` returns
    ``precision``, ``recall``, ``f1`` and ``support`` per class, with NaN for 0/0, and ``macro_f1`` and ``micro_f1``.
    The macro mean is over the classes that occur or are predicted, as in scikit-learn with ``zero_division=nan``.

    Example:
        >>> scores = ClassF1(3)(torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1]))
        >>> scores["f1"], scores["macro_f1"]
        (tensor([0.8571, 0.0000,    nan]), tensor(0.4286))
    """

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.num_classes = num_classes

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, target, kept = self.checked_indices(logits, target, self.num_classes)
        chosen = logits.argmax(1)
        right = kept & (chosen == target)
        support = sum_by_index(target, [kept], self.num_classes)
        predicted_and_hits = sum_by_index(chosen, [kept, right], self.num_classes)
        self.tally += torch.cat([support, predicted_and_hits], 1)


class LabelF1(_F1):
    """The scores of :class:`ClassF1` for multi-label data. ``update`` takes logits and 0/1 targets (B, C).

    Args:
        num_labels: C.
        thresholds: A label is predicted from this probability on. One number, or one per label.
        unknown: Leave out the cells whose target is -1 or NaN.

    Example:
        >>> LabelF1(2, thresholds=[0.5, 0.1])(torch.tensor([[-1.0, -1.0]]), torch.tensor([[1, 1]]))["recall"]
        tensor([0., 1.])
    """

    lowest_logits: Tensor

    def __init__(self, num_labels: int, *, thresholds: Thresholds = 0.5, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(num_labels, unknown=unknown, **kwargs)
        self.num_labels = num_labels
        self.register_buffer("lowest_logits", threshold_logits(thresholds, num_labels), persistent=False)

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, positive, known = self.checked_cells(logits, target, self.num_labels)
        predicted = known & (logits >= self.lowest_logits)
        hits = positive & predicted
        self.tally += torch.stack([positive.sum(0), predicted.sum(0), hits.sum(0)], 1)
