"""Grouping a batch's rows by class with static shapes, so that no device has to wait."""

import torch
from torch import Tensor


def class_slots(target: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    """Put the rows of each class into one of G = min(B, C) slots. Some stay empty, and may repeat another's class.

    Returns:
        Each slot's class (G,), and each row's slot (B,).
    """
    if num_classes <= target.shape[0]:
        return torch.arange(num_classes, device=target.device), target
    # A class's slot is the number of one of its rows. Which of them wins the scatter does not change the result.
    rows = torch.arange(target.shape[0], dtype=torch.int32, device=target.device)
    slot_of_class = rows.new_zeros(num_classes).scatter_(0, target, rows)
    return target, slot_of_class.index_select(0, target).long()
