"""Logit compensation."""

import math

import torch
from torch import Tensor, nn

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class LogitCompensation(Perturbation):
    """Map label c's logit to ``σ·u + μ``, with σ and μ learnt per label, apart for positives and negatives.

    These parameters see the label, so left free they would lower the loss by running away. They are therefore
    squashed: ``μ = max_shift·tanh(a)`` and ``σ = max_scale^tanh(b)``, with a and b starting at 0, the identity.

    Paper: Guo and Wang, "Long-tailed multi-label visual recognition by collaborative training on uniform and
    re-balanced samplings", 2021.

    Config: ``method/lc``.

    Args:
        class_counts: Positive training images per label; only their number matters. Not needed under a Trainer.
        max_shift: μ stays within ± this.
        max_scale: σ stays between this and its inverse.

    Example:
        >>> LogitCompensation(class_counts=[9, 1])(torch.tensor([[2.0, -1.0]]), torch.tensor([[1, 0]])).detach()
        tensor([[ 2., -1.]])
    """

    task = "multi_label"
    raw: nn.Parameter  # (shift or scale, negative or positive, label)

    def __init__(self, class_counts: Counts | None = None, *, max_shift: float = 1.0, max_scale: float = 2.0) -> None:
        super().__init__(class_counts)
        check_range("max_shift", max_shift)
        check_range("max_scale", max_scale, 1)
        self.max_shift = max_shift
        self.max_scale = max_scale
        if class_counts is not None:
            self.bind(class_counts)

    def bind(self, class_counts: Counts, num_samples: int | None = None) -> None:
        before = len(self.class_counts)  # not the parameter's shape, which sharding flattens
        super().bind(class_counts, num_samples)
        if not hasattr(self, "raw") or before != len(self.class_counts):
            self.raw = nn.Parameter(torch.zeros(2, 2, len(self.class_counts), device=self.class_counts.device))

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        squashed_shift, squashed_scale = self.raw.to(logits).tanh()
        negative_shift, positive_shift = self.max_shift * squashed_shift
        negative_scale, positive_scale = (math.log(self.max_scale) * squashed_scale).exp()
        positive = target > 0.5
        scale = torch.where(positive, positive_scale, negative_scale)
        shift = torch.where(positive, positive_shift, negative_shift)
        return scale * logits + shift
