"""The Lq loss."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import one_hot
from lpl_lightning.losses.base import Loss, losses_by_class
from lpl_lightning.utilities.messages import check_range


class Lq(Loss):
    """``(1 - p_y^q)/q``: cross-entropy as q → 0, and absolute error at q = 1.

    Paper: Zhang and Sabuncu, "Generalized cross entropy loss for training deep neural networks with noisy
    labels", 2018.

    Config: ``method/lq``.

    Args:
        q: The exponent.

    Example:
        >>> import torch
        >>> Lq(q=1)(torch.zeros(1, 2), torch.tensor([0]))
        tensor(0.5000)
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, *, q: float = 0.7) -> None:
        super().__init__()
        check_range("q", q, 0, 1, open_low=True)
        self.q = q

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        shares = one_hot(target, logits.shape[1], logits.dtype)
        losses = -torch.expm1(-self.q * losses_by_class(logits, shares)) / self.q
        return (losses * shares).sum(1)
