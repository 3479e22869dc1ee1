"""Soft targets (B, C), as mixup and CutMix give them: each row holds the shares of its classes."""

from typing import NamedTuple

import torch
from torch import Tensor

from lpl_lightning.utilities.errors import LPLError

MIXED_LABELS = 2
"""The labels in a row that mixup or CutMix has made."""

_SUM_TOLERANCE = 0.02  # bfloat16 has 8 bits
_MOST_NUMBERS = 2**28  # a gigabyte of float32


def one_hot(target: Tensor, num_classes: int, dtype: torch.dtype) -> Tensor:
    """Turn class indices into soft targets. The index -100 gives a row of zeros."""
    classes = torch.arange(num_classes, device=target.device)
    return (target.unsqueeze(1) == classes).to(dtype)


def are_shares(target: Tensor) -> Tensor:
    """Mark the rows that have no negative entry and sum to 1."""
    sums_to_one = (target.sum(1) - 1).abs() <= _SUM_TOLERANCE
    return sums_to_one & (target >= 0).all(1)


def check_shares(target: Tensor, name: str) -> None:
    """Refuse rows that are neither shares nor all zero. This waits for the device."""
    good = are_shares(target) | (target == 0).all(1)
    if good.all():
        return
    row = target[~good][0]
    found = f"has {row.min().item():g}" if (row < 0).any() else f"sums to {row.sum().item():g}"
    raise LPLError(
        f"{name} is a single-label method: soft targets must be at least 0 and sum to 1, but a row {found}. "
        "For multi-label data choose a multi-label method, such as MultiLabelLPL or BCE."
    )


def without_floor(target: Tensor) -> Tensor:
    """Take label smoothing's even floor off each row, and rescale the rest to a sum of 1.

    With two classes a floor cannot be told from a second label, so it stays.

    Example:
        >>> without_floor(torch.tensor([[0.625, 0.25, 0.125]]))
        tensor([[0.8000, 0.2000, 0.0000]])
    """
    target = target.detach()
    if target.shape[1] > MIXED_LABELS:
        target = target - target.amin(1, keepdim=True)
    return target / nonzero_divisor(target.sum(1, keepdim=True))


def nonzero_divisor(weight: Tensor) -> Tensor:
    """Put 1 in place of 0, so that the weighted mean of nothing is 0."""
    return weight.masked_fill(weight == 0, 1)


def most_labels(target: Tensor) -> int:
    """Return the largest number of labels above the floor in any row, at least 1. This waits for the device."""
    if not len(target):
        return 1
    labels = (without_floor(target) > 0).sum(1)
    return max(1, int(labels.max()))


class Pairs(NamedTuple):
    """A batch with each row written out K times, once for each of its K heaviest labels."""

    classes: Tensor  # (B·K,)
    weights: Tensor  # (B·K, 1), and 0 where a row has fewer labels
    per_row: int

    def repeat(self, rows: Tensor) -> Tensor:
        """Turn (B, N) into (B·K, N)."""
        return torch.stack([rows] * self.per_row, dim=1).flatten(0, 1)

    def mix(self, values: Tensor) -> Tensor:
        """Turn (B·K, N) into each row's weighted sum (B, N)."""
        weighted = values * self.weights
        return weighted.view(len(values) // self.per_row, self.per_row, values.shape[1]).sum(1)


def pairs_of(target: Tensor, per_row: int) -> Pairs:
    """List the ``per_row`` heaviest labels of each row, without the floor."""
    per_row = min(per_row, target.shape[1])
    if per_row > MIXED_LABELS and per_row * target.numel() > _MOST_NUMBERS:
        raise LPLError(
            f"Soft targets of shape {tuple(target.shape)} with {per_row} labels in a row need too much memory. "
            "Keep the largest few shares of each row, and rescale them to a sum of 1."
        )
    weights, classes = without_floor(target).topk(per_row, dim=1)
    return Pairs(classes.flatten(), weights.reshape(-1, 1), per_row)
