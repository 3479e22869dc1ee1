"""Focal loss on the softmax, plain or class-balanced."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts, one_hot
from lpl_lightning.losses.base import Loss, check_beta, class_balanced_weights, focal_factor, losses_by_class
from lpl_lightning.utilities.messages import check_range


class Focal(Loss):
    """``-w_y·(1 - p_y)^γ·log p_y``.

    Paper: Lin et al., "Focal loss for dense object detection", 2017; for the weights,
    Cui et al., "Class-balanced loss based on effective number of samples", 2019.

    Config: ``method/focal``, ``method/cb_focal``.

    Args:
        class_counts: Training images per class. Needed with ``beta``, except under a Trainer.
        gamma: γ.
        beta: β of the class-balanced weights w, which average 1 over the classes. None gives w = 1.

    Example:
        >>> import torch
        >>> Focal(gamma=2)(torch.zeros(1, 2), torch.tensor([0]))
        tensor(0.1733)
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, class_counts: Counts | None = None, *, gamma: float = 2.0, beta: float | None = None) -> None:
        super().__init__(class_counts)
        check_range("gamma", gamma)
        check_beta(beta)
        self.gamma = gamma
        self.beta = beta
        self.needs_counts = beta is not None

    @staticmethod
    def prior_factor(counts: Tensor, *, beta: float | None = None, **_: object) -> Tensor | float:
        return 1.0 if beta is None else class_balanced_weights(counts, beta)

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        shares = one_hot(target, logits.shape[1], logits.dtype)
        losses = losses_by_class(logits, shares)
        if self.beta is not None:
            shares = shares * class_balanced_weights(self.counts(logits), self.beta)
        return (shares * focal_factor(losses, self.gamma) * losses).sum(1)
