"""Logit adjustment with a factor for each class."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class VectorScaling(Perturbation):
    """Turn class c's logit z into ``(n_c/n_max)^γ·z + τ·log π_c``, where n counts images and π is their share.

    With γ = 0 it is logit adjustment. The defaults are for CIFAR-100-LT at ratio 100; for CIFAR-10-LT, γ is 0.15 and
    τ 1.25.

    Paper: Kini et al., "Label-imbalanced and group-sensitive classification under overparameterization", 2021.

    Config: ``method/vs``.

    Args:
        class_counts: Training images per class. Not needed under a Trainer.
        gamma: γ.
        strength: τ.

    Example:
        >>> import torch
        >>> VectorScaling(class_counts=[4, 1], gamma=0.5, strength=0)(torch.ones(1, 2), torch.tensor([0]))
        tensor([[1.0000, 0.5000]])
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, class_counts: Counts | None = None, *, gamma: float = 0.05, strength: float = 0.75) -> None:
        super().__init__(class_counts)
        check_range("gamma", gamma)
        check_range("strength", strength)
        self.gamma = gamma
        self.strength = strength

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        counts = self.counts(logits)
        factors = (counts / counts.max()) ** self.gamma
        return factors * logits + self.strength * (counts / counts.sum()).log()
