"""Logits of images that the weights were not trained on: how they are weighed, pooled by group, and stored."""

import base64
import io
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_MOST_CELLS = 2**21
_ENOUGH_ROWS = 2_000
_MOST_ROWS = 30_000
_LARGEST_HALF = 6e4
_PURE_ENOUGH = 0.9


@dataclass(frozen=True)
class HeldOut:
    """Logits of images that the weights were not trained on.

    Attributes:
        logits: Shape (N, C).
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        groups: One id per image, or None.
    """

    logits: Tensor
    target: Tensor
    groups: Tensor | None

    def group_numbers(self) -> Tensor:
        """Number the groups from 0. Without groups, each image is its own."""
        return torch.arange(len(self.target)) if self.groups is None else self.groups.unique(return_inverse=True)[1]

    def class_sizes(self) -> Tensor:
        return self.target.bincount(minlength=self.logits.shape[1])

    def independent_sizes(self) -> Tensor:
        """Return how many rows each class's are worth, if those of one group always agree."""
        (classes, _), sizes = torch.stack([self.target, self.group_numbers()]).unique(dim=1, return_counts=True)
        squares = classes.bincount(sizes.double().square(), minlength=self.logits.shape[1])
        return self.class_sizes().square() / squares.clamp_min(1)

    def weights(self, shares: Tensor | None = None) -> Tensor:
        """Weigh single-label rows so that each class has its share. None gives all classes the same."""
        per_row = 1 / self.class_sizes().double()[self.target]
        return per_row if shares is None else per_row * shares[self.target]


def lower_quantile(values: Tensor, weights: Tensor, share: float) -> float:
    """Return the highest of the values that has at most ``share`` of the weight below it."""
    values, order = values.sort()
    below = weights[order].cumsum(0)[:-1]
    return float(values[int((below <= share * weights.sum()).sum())])


def pack(held_out: HeldOut) -> str:
    """Return the rows as text, with logits in half precision. Of very many, a sample of whole groups is kept."""
    groups = held_out.group_numbers()
    size = min(max(_MOST_CELLS // held_out.logits.shape[1], _ENOUGH_ROWS), _MOST_ROWS)
    rows = _sample(held_out.target, groups, size)
    target = held_out.target[rows]
    file = io.BytesIO()
    np.savez_compressed(
        file,
        logits=held_out.logits[rows].float().clamp(-_LARGEST_HALF, _LARGEST_HALF).half().numpy(),
        target=target.to(torch.int8 if target.ndim == 2 else torch.int32).numpy(),
        groups=groups[rows].int().numpy(),
    )
    return base64.b64encode(file.getvalue()).decode()


def unpack(text: str) -> HeldOut:
    """Invert :func:`pack`. The logits are float64."""
    with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
        logits, target, groups = (torch.from_numpy(arrays[name]) for name in ("logits", "target", "groups"))
    return HeldOut(logits.double(), target.long(), groups.long())


def _sample(target: Tensor, groups: Tensor, size: int) -> Tensor:
    """Return at most ``size`` rows, taking whole groups in a random order, and those of rare classes early."""
    if len(target) <= size:
        return torch.arange(len(target))
    turns = torch.rand(int(groups.max()) + 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    if target.ndim == 1:  # rows are weighed by class later, so classes need not keep their shares
        largest = target.bincount()[target].double()
        turns *= torch.zeros_like(turns).scatter_reduce(0, groups, largest, "amin", include_self=False)
    by_turn = turns[groups].argsort(stable=True)
    return by_turn[:size].sort().values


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
