"""Accuracy from counters of size O(classes)."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lpl_lightning.metrics.checks import check_indices, check_scores


class ClassAccuracy(Metric):
    """Top-1, top-5 and per-class accuracy.

    ``update`` takes logits (B, C) and class indices (B,). ``compute`` returns ``top1`` and ``top5`` over all samples,
    ``per_class`` (NaN for a class without samples) and ``balanced_top1``, the mean over the classes with samples.
    Among equal logits the lower index ranks first, as in ``argmax``.

    Example:
        >>> scores = ClassAccuracy(3)(torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1]))
        >>> scores["top1"], scores["balanced_top1"], scores["per_class"]
        (tensor(0.7500), tensor(0.5000), tensor([1., 0., nan]))
    """

    higher_is_better = True
    full_state_update = False
    tally: Tensor  # per class: samples, top-1 hits, top-5 hits

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_classes = num_classes
        self.add_state("tally", torch.zeros(num_classes, 3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor) -> None:
        check_scores(logits, self.num_classes)
        check_indices(target, logits)
        own = target.long().unsqueeze(1)
        true, earlier = logits.gather(1, own), torch.arange(self.num_classes, device=logits.device) < own
        ahead = torch.where(earlier, logits >= true, logits > true).sum(1, keepdim=True)
        self.tally.index_add_(0, own.squeeze(1), (ahead < ahead.new_tensor([self.num_classes, 1, 5])).long())

    def compute(self) -> dict[str, Tensor]:
        samples, top1, top5 = self.tally.unbind(1)
        per_class = top1 / samples
        return {
            "top1": top1.sum() / samples.sum(),
            "top5": top5.sum() / samples.sum(),
            "balanced_top1": per_class.nanmean(),
            "per_class": per_class,
        }
