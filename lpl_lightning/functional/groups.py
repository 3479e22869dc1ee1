"""The frequency groups that long-tail results are reported by."""

from torch import Tensor


def frequency_groups(class_counts: Tensor, *, multilabel: bool = False) -> dict[str, Tensor]:
    """Return a mask of classes per group: many (> 100 training images), medium (20 to 100) and few (< 20).

    The multi-label literature calls them head, medium and tail, and counts exactly 100 as head.

    Example:
        >>> import torch
        >>> frequency_groups(torch.tensor([101, 100, 19]))["medium"]
        tensor([False,  True, False])
    """
    frequent, rare = class_counts >= (100 if multilabel else 101), class_counts < 20
    names = ("head", "medium", "tail") if multilabel else ("many", "medium", "few")
    return dict(zip(names, (frequent, ~frequent & ~rare, rare), strict=True))
