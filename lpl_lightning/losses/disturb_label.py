"""DisturbLabel (Xie et al., 2016)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.errors import check_range
from lpl_lightning.losses.base import Loss


class DisturbLabel(Loss):
    """Cross-entropy in which, during training, some labels are drawn anew from all classes.

    Args:
        rate: Chance that a label is redrawn; the draw may give the true class again.
    """

    task = "single_label"

    def __init__(self, *, rate: float = 0.1) -> None:
        super().__init__()
        check_range("rate", rate, 0, 1)
        self.rate = rate

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        if self.training:
            redraw = torch.rand(target.shape, device=target.device) < self.rate
            target = torch.where(redraw, torch.randint_like(target, logits.shape[1]), target)
        return F.cross_entropy(logits, target, reduction="none")
