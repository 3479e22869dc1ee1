"""Adding to int64 counters on any device."""

import torch
from torch import Tensor

LARGEST_VALUE = 2**15
_ROWS_AT_ONCE = 2**15  # so that a sum fits into int32


def sum_by_index(index: Tensor, columns: list[Tensor], size: int) -> Tensor:
    """Sum masks, or whole numbers up to ``LARGEST_VALUE``, by ``index``. Return int64 of shape (size, columns).

    The sums are taken in int32, because Apple GPUs cannot ``index_add_`` int64.
    """
    values = torch.stack([column.int() for column in columns], 1)
    total = index.new_zeros(size, len(columns))
    for part, rows in zip(index.split(_ROWS_AT_ONCE), values.split(_ROWS_AT_ONCE), strict=True):
        total += values.new_zeros(total.shape).index_add_(0, part, rows)
    return total
