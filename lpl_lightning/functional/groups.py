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
    few = class_counts < 20
    if multilabel:
        head = class_counts >= 100
        return {"head": head, "medium": ~head & ~few, "tail": few}
    many = class_counts > 100
    return {"many": many, "medium": ~many & ~few, "few": few}
