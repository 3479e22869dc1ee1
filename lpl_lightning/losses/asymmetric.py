"""Asymmetric loss."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.losses.base import Loss, focal_factor
from lpl_lightning.utilities.messages import check_range


class AsymmetricLoss(Loss):
    """``-(1 - p)^γ₊·log p`` for positives and ``-p'^γ₋·log(1 - p')`` for negatives, with ``p' = max(p - margin, 0)``.

    Paper: Ridnik et al., "Asymmetric loss for multi-label classification", 2021.

    Config: ``method/asl``.

    Args:
        gamma_positive: γ₊.
        gamma_negative: γ₋.
        margin: Negatives with a lower probability cost nothing.

    Example:
        >>> import torch
        >>> AsymmetricLoss()(torch.zeros(1, 1), torch.ones(1, 1))
        tensor(0.6931)
    """

    task = "multi_label"

    def __init__(self, *, gamma_positive: float = 0.0, gamma_negative: float = 4.0, margin: float = 0.05) -> None:
        super().__init__()
        check_range("gamma_positive", gamma_positive)
        check_range("gamma_negative", gamma_negative)
        check_range("margin", margin, 0, 1)
        self.gamma_positive = gamma_positive
        self.gamma_negative = gamma_negative
        self.margin = margin

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        positive = -F.logsigmoid(logits)
        negative = -F.logsigmoid(-logits)
        if self.margin:
            log_margin = logits.new_full((), math.log(self.margin))
            negative = -torch.logaddexp(-negative, log_margin).clamp_max(0)
        positive = focal_factor(positive, self.gamma_positive) * positive
        negative = focal_factor(negative, self.gamma_negative) * negative
        return target * positive + (1 - target) * negative
