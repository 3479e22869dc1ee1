"""L-softmax: a margin on the angle."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.targets import Counts, own_shares
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class LargeMargin(Perturbation):
    """Add ``s·‖w‖‖x‖·(ψ(θ) - cos θ)`` to the true class's logit, where θ is the angle between its weight and the input.

    ``ψ(θ) = (-1)^k·cos(mθ) - 2k``, with ``k = ⌊mθ/π⌋``. Gradients flow through it. Use it with a linear head, and call
    it with ``features=`` (B, D) and ``weight=`` (C, D). Each class of a soft target gets its share of its term.

    Simplified: the layer keeps its bias, and s, the paper's 1/(1 + λ), rises linearly with the epochs.

    Paper: Liu et al., "Large-margin softmax loss for convolutional neural networks", 2016.

    Config: ``method/large_margin``.

    Args:
        class_counts: Only checked against the number of logits.
        multiple: m, the factor on the angle. 1 changes nothing.
        strength: s at the end of training. The full margin, 1, seldom converges.
        ramp: Use s = strength·progress. Outside a Trainer, call :meth:`set_progress` every epoch.

    Example:
        >>> features, weight = torch.tensor([[0.0, 2.0]]), torch.eye(2)
        >>> LargeMargin(strength=1)(features @ weight.T, torch.tensor([0]), features=features, weight=weight)
        tensor([[-2.,  2.]])
    """

    task = "single_label"
    takes_soft_targets = True
    needs_counts = False
    needs_features = True

    def __init__(
        self, class_counts: Counts | None = None, *, multiple: int = 2, strength: float = 0.2, ramp: bool = True
    ) -> None:
        super().__init__(class_counts)
        check_range("multiple", multiple, 1)
        check_range("strength", strength, 0, 1)
        self.multiple = multiple
        self.strength = strength
        self.ramp = ramp

    def perturb(self, logits: Tensor, target: Tensor, *, features: Tensor, weight: Tensor) -> Tensor:
        shares = own_shares(target, logits)
        cosines = F.linear(F.normalize(features), F.normalize(weight)).clamp(-1, 1)
        lengths = features.norm(dim=1, keepdim=True) * weight.norm(dim=1)
        strength = self.strength * self.progress if self.ramp else self.strength
        return logits + strength * shares * lengths * (_falling_cosine(cosines, self.multiple) - cosines)


def _falling_cosine(cosines: Tensor, multiple: int) -> Tensor:
    """Return ψ. Chebyshev's recursion gives cos(mθ), since the arc cosine has no finite gradient at ±1."""
    earlier, multiplied = torch.ones_like(cosines), cosines
    for _ in range(multiple - 1):
        earlier, multiplied = multiplied, 2 * cosines * multiplied - earlier
    half_turns = (cosines.detach().acos() * multiple / math.pi).floor().clamp_max(multiple - 1)
    sign = 1 - 2 * (half_turns % 2)
    return sign * multiplied - 2 * half_turns
