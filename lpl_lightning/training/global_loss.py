"""The mean loss of a batch that is spread over processes, without making the host wait for the device."""

import torch
from torch import Tensor

from lpl_lightning import distributed
from lpl_lightning.functional.targets import counted
from lpl_lightning.networks.logits import at_least_float32


def share_of_global_loss(loss: Tensor, target: Tensor, *, soft: bool = False) -> tuple[Tensor, Tensor]:
    """Weight this process's mean loss so that DDP's mean over processes is the mean over samples.

    Returns:
        The loss to differentiate, and the global batch's summed loss and number of terms (2,), on the device. A term
        is a row that is not ignored, or a label that is known.
    """
    loss = at_least_float32(loss)
    terms = counted(target, soft=soft).to(loss)
    loss = loss.masked_fill(terms == 0, 0)  # the mean of nothing may be NaN
    totals = distributed.global_sum(torch.stack([loss.detach() * terms, terms]))
    if distributed.world_size() > 1:
        loss = loss * (terms * distributed.world_size() / totals[1].clamp_min(1))
    return loss, totals
