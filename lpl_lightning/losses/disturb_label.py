"""Cross-entropy with some labels drawn at random."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import one_hot
from lpl_lightning.losses.base import Loss, losses_by_class
from lpl_lightning.utilities.messages import check_range


class DisturbLabel(Loss):
    """Cross-entropy in which, during training, some labels are drawn anew from all classes.

    Paper: Xie et al., "DisturbLabel: regularizing CNN on the loss layer", 2016.

    Config: ``method/disturb_label``.

    Args:
        rate: Chance that a label is redrawn; the draw may give the true class again.

    Example:
        >>> import torch
        >>> DisturbLabel(rate=0.5)(torch.zeros(1, 2), torch.tensor([0]))
        tensor(0.6931)
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, *, rate: float = 0.1) -> None:
        super().__init__()
        check_range("rate", rate, 0, 1)
        self.rate = rate

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        shares = one_hot(target, logits.shape[1], logits.dtype)
        if self.training:
            redraw = torch.rand(len(target), device=target.device) < self.rate
            drawn = torch.randint(logits.shape[1], (len(target),), device=target.device)
            shares = torch.where(redraw.unsqueeze(1), one_hot(drawn, logits.shape[1], logits.dtype), shares)
        return (losses_by_class(logits, shares) * shares).sum(1)
