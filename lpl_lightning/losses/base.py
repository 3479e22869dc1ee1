"""The interface of a loss, and the pieces that several losses use."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.class_aware import ClassAware
from lpl_lightning.errors import LPLError


class Loss(ClassAware):
    """The mean of :meth:`terms`, in float32 or float64."""

    needs_counts = False

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        return self.terms(*self.checked(logits, target)).mean()

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        """Return the loss of each sample (B,), or of each sample and label (B, C)."""
        raise NotImplementedError


def check_beta(beta: float | None) -> None:
    if beta is not None and not 0 < beta < 1:
        raise LPLError(f"beta must lie strictly between 0 and 1, not {beta}.")


def class_balanced_weights(counts: Tensor, beta: float) -> Tensor:
    """Return ``(1 - β)/(1 - β^n)`` (Cui et al., 2019), rescaled to a mean of 1."""
    weights = -1 / torch.expm1(counts * math.log(beta))
    return weights / weights.mean()


def binary_cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    return -target * F.logsigmoid(logits) - (1 - target) * F.logsigmoid(-logits)


def focal_factor(loss: Tensor, gamma: float) -> Tensor:
    """Return ``(1 - p)^γ`` for ``loss = -log p``. The clamp keeps the gradient finite at p = 1 when γ < 1."""
    return (-torch.expm1(-loss)).clamp_min(torch.finfo(loss.dtype).tiny) ** gamma
