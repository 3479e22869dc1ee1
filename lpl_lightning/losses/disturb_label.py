"""DisturbLabel (Xie et al., 2016)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.targets import one_hot
from lpl_lightning.losses.base import Loss, losses_by_class
from lpl_lightning.utilities.messages import check_range


class DisturbLabel(Loss):
    """Cross-entropy in which, during training, some labels are drawn anew from all classes.

    Args:
        rate: Chance that a label is redrawn; the draw may give the true class again.
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, *, rate: float = 0.1) -> None:
        super().__init__()
        check_range("rate", rate, 0, 1)
        self.rate = rate

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        if self.training:
            target = self._disturbed(target, logits.shape[1])
        if self.is_soft(target):
            return (losses_by_class(logits, target) * target).sum(1)
        return F.cross_entropy(logits, target, reduction="none")

    def _disturbed(self, target: Tensor, num_classes: int) -> Tensor:
        redraw = torch.rand(len(target), device=target.device) < self.rate
        drawn = torch.randint(num_classes, (len(target),), device=target.device)
        if self.is_soft(target):
            return torch.where(redraw.unsqueeze(1), one_hot(drawn, num_classes, target.dtype), target)
        return torch.where(redraw, drawn, target)
