"""The interface of a loss, and the pieces that several losses use."""

import math
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.targets import one_hot, spread_over
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.utilities.messages import LPLError

CleanBatch = tuple[Tensor, Tensor, Tensor]
"""The logits, the last layer's input and the class indices of held-out images."""

_T = TypeVar("_T")


class Loss(ClassAware):
    """The mean of :meth:`terms`, in float32 or float64.

    Rows with class index -100 and unknown cells (see :meth:`declare_unknown`) are not in the mean and get no gradient.
    A batch that has nothing else gives 0. Our single-label losses also take soft targets t (B, C), and then give
    ``Σ_c t_c·loss(u, c)``.

    Attributes:
        needs_features: A loss that sets it overrides ``forward``, and gets the last layer's input as ``features=``.
        needs_clean_batch: Likewise for ``clean=``, a balanced batch from the validation split.
    """

    needs_counts = False
    needs_features: bool = False
    needs_clean_batch: bool = False

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        logits, target = self.checked(logits, target)
        ignored = self.ignored(target)
        if ignored is None:
            return self.terms(logits, target).mean()
        if not self.takes_ignored and not self.is_soft(target):
            target = target.masked_fill(ignored, 0)
        # Masking the terms alone would let an infinite logit through, as 0·∞ in the backward pass.
        logits = logits.masked_fill(spread_over(ignored, logits), 0)
        terms = self.terms(logits, target)
        if terms.ndim < ignored.ndim:
            raise LPLError(f"To leave unknown cells out, {type(self).__name__}.terms must return one term per cell.")
        ignored = spread_over(ignored, terms)
        return terms.masked_fill(ignored, 0).sum() / (~ignored).sum().clamp_min(1)

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        """Return the loss of each sample (B,), or of each sample and label (B, C)."""
        raise NotImplementedError

    def checked_shares(self, logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Validate a single-label batch, and return its target as soft. A row that is left out has only zeros."""
        logits, target = self.checked(logits, target)
        shares = one_hot(target, logits.shape[1], logits.dtype)
        return logits.masked_fill(shares.sum(1, keepdim=True) == 0, 0), shares

    def required(self, name: str, value: _T | None) -> _T:
        if value is None:
            raise LPLError(f"{type(self).__name__} needs {name}= beside the logits and the target.")
        return value


def check_beta(beta: float | None) -> None:
    if beta is not None and not 0 < beta < 1:
        raise LPLError(f"beta must lie strictly between 0 and 1, not {beta}.")


def class_balanced_weights(counts: Tensor, beta: float) -> Tensor:
    """Return ``(1 - β)/(1 - β^n)`` (Cui et al., 2019), rescaled to a mean of 1."""
    weights = -1 / torch.expm1(counts * math.log(beta))
    return weights / weights.mean()


def losses_by_class(logits: Tensor, target: Tensor) -> Tensor:
    """Return ``-log p`` (B, C) for the classes that a soft target has a share of, and 0 for the others."""
    return -logits.log_softmax(1).masked_fill(target == 0, 0)


def binary_cross_entropy(logits: Tensor, target: Tensor, positive_weight: Tensor | float = 1.0) -> Tensor:
    return -target * (F.logsigmoid(logits) * positive_weight) - (1 - target) * F.logsigmoid(-logits)


def focal_factor(loss: Tensor, gamma: float) -> Tensor:
    """Return ``(1 - p)^γ`` for ``loss = -log p``. The clamp keeps the gradient finite at p = 1 when γ < 1."""
    miss = -torch.expm1(-loss)
    return miss.clamp_min(torch.finfo(loss.dtype).tiny) ** gamma
