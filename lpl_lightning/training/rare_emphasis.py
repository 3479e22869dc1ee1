"""What ``HeadTuning(emphasise_rare=True)`` does while adapters train.

The fixed head knows a rare class's few images by heart, so they would give the adapters no gradient, and they
appear only a few times per epoch. They are therefore drawn more often, and made as hard as new images are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lpl_lightning.data import ImageDataModule
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.functional.soft_targets import one_hot


@dataclass(frozen=True)
class RareEmphasis:
    """A change to the training logits.

    Attributes:
        offsets: Per class, the log of its share of the draws over its share of the data. With these added, the method
            teaches the prior that it would teach under plain shuffling.
        margins: Per class, what is taken from the logit of an image's own class.
    """

    offsets: Tensor
    margins: Tensor

    def __call__(self, logits: Tensor, target: Tensor) -> Tensor:
        members = target if target.ndim == 2 else one_hot(target, logits.shape[1], logits.dtype)
        return logits + self.offsets.to(logits) - members * self.margins.to(logits)


def emphasis_for(data: ImageDataModule, margins: list[float] | None, device: torch.device) -> RareEmphasis:
    """Return the emphasis for this data's draws, and the margins that tuning has measured."""
    counts = data.class_counts
    prior = training_prior(counts)
    drawn = prior if data._training_sampling() is data.sampling else prior.sqrt() / prior.sqrt().sum()
    own_margins = torch.tensor(margins or [0.0] * len(counts))
    return RareEmphasis((drawn / prior).log().float().to(device), own_margins.to(device))
