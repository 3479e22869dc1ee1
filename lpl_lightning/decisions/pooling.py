"""One row of logits for each group of images, such as the frames of a track."""

import torch
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut

_PURE_ENOUGH = 0.9


class GroupLogits:
    """Takes images batch by batch. A group gets the mean of its logits or, for multi-label data, each label's highest.

    Example:
        >>> pool = GroupLogits(2, 1, multilabel=False)
        >>> pool.add(torch.tensor([0, 1, 0]), torch.tensor([[1.0], [5.0], [2.0]]))
        >>> pool.logits().tolist()
        [[1.5], [5.0]]
    """

    def __init__(self, num_groups: int, num_classes: int, *, multilabel: bool) -> None:
        self.sizes = torch.zeros(num_groups, dtype=torch.long)
        self._multilabel = multilabel
        self._totals = torch.full((num_groups, num_classes), -torch.inf if multilabel else 0, dtype=torch.float64)

    def add(self, groups: Tensor, logits: Tensor) -> None:
        places = groups[:, None].expand_as(logits)
        self._totals.scatter_reduce_(0, places, logits.double(), "amax" if self._multilabel else "sum")
        self.sizes.index_add_(0, groups, torch.ones_like(groups))

    def logits(self) -> Tensor:
        return self._totals if self._multilabel else self._totals / self.sizes[:, None]


def pooled_target(target: Tensor, groups: Tensor) -> Tensor:
    """Return each group's commonest class or, for multi-label data, the labels that any of its images has."""
    num_groups = int(groups.max()) + 1
    if target.ndim == 2:
        totals = torch.zeros(2, num_groups, target.shape[1], dtype=torch.long)
        present, unknown = totals.index_add_(1, groups, torch.stack([target > 0, target < 0]).long()) > 0
        return torch.where(present, 1, -unknown.long())
    pairs, sizes = torch.stack([groups, target]).unique(dim=1, return_counts=True)
    largest = torch.zeros(num_groups, dtype=torch.long).scatter_reduce(0, pairs[0], sizes, "amax")
    owners, classes = pairs[:, sizes == largest[pairs[0]]]
    return torch.zeros_like(largest).scatter_reduce(0, owners, classes, "amax")


def pooled(held_out: HeldOut) -> HeldOut | None:
    """Return a row for each held-out group, or None if few images have company or groups mix classes, as sites do."""
    groups = held_out.group_numbers()
    multilabel = held_out.target.ndim == 2
    pool = GroupLogits(int(groups.max()) + 1, held_out.logits.shape[1], multilabel=multilabel)
    pool.add(groups, held_out.logits)
    target = pooled_target(held_out.target, groups)
    if (pool.sizes[groups] == 1).double().mean() > _PURE_ENOUGH:
        return None
    if not multilabel and (target[groups] == held_out.target).double().mean() < _PURE_ENOUGH:
        return None
    return HeldOut(pool.logits(), target, None)
