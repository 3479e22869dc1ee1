"""Accuracy from counters of size O(classes)."""

from typing import Any

import torch
from torch import Tensor

from lpl_lightning.metrics.base import CheckedMetric, sum_by_index


class ClassAccuracy(CheckedMetric):
    """Top-1, top-5 and per-class accuracy.

    ``update`` takes logits (B, C) and class indices (B,). ``compute`` returns ``top1`` and ``top5`` over all samples,
    ``per_class`` (NaN for a class without samples) and ``balanced_top1``, the mean over the classes with samples.
    Among equal logits the lower index ranks first, as in ``argmax``. Rows with index -100 are left out.

    Example:
        >>> scores = ClassAccuracy(3)(torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1]))
        >>> scores["top1"], scores["balanced_top1"], scores["per_class"]
        (tensor(0.7500), tensor(0.5000), tensor([1., 0., nan]))
    """

    higher_is_better = True
    tally: Tensor  # per class: samples, top-1 hits, top-5 hits

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_classes = num_classes
        self.add_state("tally", torch.zeros(num_classes, 3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, target, kept = self.checked_indices(logits, target, self.num_classes)
        own = target.unsqueeze(1)
        true = logits.gather(1, own)
        earlier = torch.arange(self.num_classes, device=logits.device) < own
        ahead = torch.where(earlier, logits >= true, logits > true).sum(1)
        top1 = kept & (ahead < 1)
        top5 = kept & (ahead < 5)
        self.tally += sum_by_index(target, [kept, top1, top5], self.num_classes)

    def compute(self) -> dict[str, Tensor]:
        self.raise_faults()
        samples, top1, top5 = self.tally.unbind(1)
        per_class = top1 / samples
        return {
            "top1": top1.sum() / samples.sum(),
            "top5": top5.sum() / samples.sum(),
            "balanced_top1": per_class.nanmean(),
            "per_class": per_class,
        }
