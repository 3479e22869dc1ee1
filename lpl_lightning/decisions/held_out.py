"""Logits of images that the weights were not trained on: what promises are calibrated on, and how it is stored."""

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
