"""Binary cross-entropy."""

from torch import Tensor

from lpl_lightning.losses.base import Loss, binary_cross_entropy


class BCE(Loss):
    """``-y·log σ(u) - (1 - y)·log σ(-u)``, averaged over samples and labels."""

    task = "multi_label"

    def __init__(self) -> None:
        super().__init__()

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        return binary_cross_entropy(logits, target)
