"""Binary cross-entropy with rare labels weighted up."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.losses.base import Loss, binary_cross_entropy
from lpl_lightning.utilities.messages import check_range


class ReweightedBCE(Loss):
    """BCE in which label c's terms are weighted ∝ ``n_c^-power``; the weights average 1.

    Paper: Wu et al., "Distribution-balanced loss for multi-label classification in long-tailed datasets", 2020.

    Config: ``method/rw``.

    Args:
        class_counts: Positive training images per label. Not needed under a Trainer.
        power: 1 is inverse frequency, and 0.5 its square root.

    Example:
        >>> import torch
        >>> loss = ReweightedBCE(class_counts=[9, 1])
        >>> loss(torch.tensor([[99.0, 0.0]]), torch.ones(1, 2))
        tensor(0.5199)
    """

    task = "multi_label"
    needs_counts = True

    def __init__(self, class_counts: Counts | None = None, *, power: float = 0.5) -> None:
        super().__init__(class_counts)
        check_range("power", power)
        self.power = power

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        weights = self.counts(logits) ** -self.power
        return binary_cross_entropy(logits, target) * (weights / weights.mean())
