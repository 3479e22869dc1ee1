"""Logit adjustment."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class LogitAdjustment(Perturbation):
    """Add ``λ·log π`` to the logits, where π is each class's share of the training set.

    Paper: Menon et al., "Long-tail learning via logit adjustment", 2021.

    Config: ``method/la``, ``method/la_lpl``.

    Args:
        class_counts: Training images per class. Not needed under a Trainer.
        strength: λ.

    Example:
        >>> import torch
        >>> LogitAdjustment(class_counts=[3, 1])(torch.zeros(1, 2), torch.tensor([0])).exp()
        tensor([[0.7500, 0.2500]])
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, class_counts: Counts | None = None, *, strength: float = 1.0) -> None:
        super().__init__(class_counts)
        check_range("strength", strength)
        self.strength = strength

    @staticmethod
    def prior_factor(counts: Tensor, *, strength: float = 1.0, **_: object) -> Tensor:
        return counts**-strength

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        counts = self.counts(logits)
        prior = counts / counts.sum()
        return logits + self.strength * prior.log()
