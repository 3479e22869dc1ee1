"""Focal loss on the sigmoid, plain or class-balanced."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.losses.base import Loss, binary_cross_entropy, check_beta, class_balanced_weights, focal_factor
from lpl_lightning.utilities.messages import check_range


class FocalBCE(Loss):
    """``scale·w_c·(1 - exp(-ℓ))^γ·ℓ``, where ℓ is a label's BCE.

    Paper: Lin et al., "Focal loss for dense object detection", 2017; for the weights,
    Cui et al., "Class-balanced loss based on effective number of samples", 2019.

    Config: ``method/focal_bce``, ``method/cb_focal_bce``.

    Args:
        class_counts: Positive training images per label. Needed with ``beta``, except under a Trainer.
        gamma: γ.
        beta: β of the class-balanced weights w, which average 1 over the labels. None gives w = 1.
        scale: Factor on the loss; 2 matches ``RebalancedBCE(focal=True)``.

    Example:
        >>> import torch
        >>> FocalBCE(gamma=2, scale=1)(torch.zeros(1, 1), torch.ones(1, 1))
        tensor(0.1733)
    """

    task = "multi_label"

    def __init__(
        self, class_counts: Counts | None = None, *, gamma: float = 2.0, beta: float | None = None, scale: float = 2.0
    ) -> None:
        super().__init__(class_counts)
        check_range("gamma", gamma)
        check_range("scale", scale, open_low=True)
        check_beta(beta)
        self.gamma = gamma
        self.beta = beta
        self.scale = scale
        self.needs_counts = beta is not None

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        loss = binary_cross_entropy(logits, target)
        loss = self.scale * focal_factor(loss, self.gamma) * loss
        if self.beta is None:
            return loss
        return loss * class_balanced_weights(self.counts(logits), self.beta)
