"""Dividing the classes into head and tail or into frequency groups, and each class's bound."""

import torch
from torch import Tensor


def head_classes(class_counts: Tensor, head_fraction: float) -> Tensor:
    """Mark the most frequent ``head_fraction`` of the classes.

    Equal counts stay together, on the side where most of them would fall.

    Example:
        >>> head_classes(torch.tensor([5, 500, 50, 50, 50]), 0.4)
        tensor([False,  True, False, False, False])
    """
    ascending = class_counts.sort().values
    rarer = torch.searchsorted(ascending, class_counts)
    rarer_or_equal = torch.searchsorted(ascending, class_counts, right=True)
    num_classes = class_counts.shape[0]
    twice_mean_rank = 2 * num_classes - rarer - rarer_or_equal
    return twice_mean_rank < 2 * head_fraction * num_classes - 1e-6


def relative_extremity(values: Tensor, class_counts: Tensor, head: Tensor) -> Tensor:
    """Return r: ``v / v_first`` for head classes and ``v_last / v`` for tail classes, capped at 1.

    First and last are the most and the least frequent class; where several tie, their mean value stands in.

    Example:
        >>> counts = torch.tensor([500.0, 250.0, 50.0, 5.0])
        >>> relative_extremity(counts, counts, counts > 100)
        tensor([1.0000, 0.5000, 0.1000, 1.0000])
    """
    values = values.clamp_min(torch.finfo(values.dtype).tiny)
    most_frequent = class_counts == class_counts.max()
    least_frequent = class_counts == class_counts.min()
    first = (values * most_frequent).sum() / most_frequent.sum()
    last = (values * least_frequent).sum() / least_frequent.sum()
    return torch.where(head, values / first, last / values).clamp_max(1.0)


def performance_bounds(confidence: Tensor, threshold: Tensor | float, bound: float, bound_spread: float) -> Tensor:
    """Return ``±(ε + Δε·|τ - q̄|)``: positive where the confidence q̄ is at most the threshold τ.

    Example:
        >>> performance_bounds(torch.tensor([0.25, 0.5, 1.0]), 0.5, bound=0.1, bound_spread=0.2)
        tensor([ 0.1500,  0.1000, -0.2000])
    """
    size = bound + bound_spread * (threshold - confidence).abs()
    return torch.where(confidence <= threshold, size, -size)


def frequency_groups(class_counts: Tensor, *, multilabel: bool = False) -> dict[str, Tensor]:
    """Return a mask of classes per group: many (> 100 training images), medium (20 to 100) and few (< 20).

    The multi-label literature calls them head, medium and tail, and counts exactly 100 as head.

    Example:
        >>> import torch
        >>> frequency_groups(torch.tensor([101, 100, 19]))["medium"]
        tensor([False,  True, False])
    """
    few = class_counts < 20
    if multilabel:
        head = class_counts >= 100
        return {"head": head, "medium": ~head & ~few, "tail": few}
    many = class_counts > 100
    return {"many": many, "medium": ~many & ~few, "few": few}
