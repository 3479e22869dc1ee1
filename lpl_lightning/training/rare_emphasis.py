"""What ``HeadTuning(emphasise_rare=True)`` does while adapters train.

The fixed head knows a rare class's few images by heart, so they would give the adapters no gradient, and an epoch
hardly shows them. They are therefore drawn more often, and made as hard as new images are.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lpl_lightning.data import ImageDataModule, Sampling
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.functional.soft_targets import one_hot

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier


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


def is_wanted(model: "Classifier") -> bool:
    """A given method is left as it is: some losses scale the logits, and would scale the change too."""
    asked = model.tuning is not None and model.tuning.emphasise_rare
    return asked and model.chooses_method and model.adapters is not None and model.task == "single_label"


def draws_can_change(data: ImageDataModule) -> bool:
    """Whether the user has left the order of the images to us."""
    has_own_loader = type(data).train_dataloader is not ImageDataModule.train_dataloader
    return type(data.sampling) is Sampling and not data.sampling_given and not has_own_loader


def emphasis_for(model: "Classifier", data: ImageDataModule) -> RareEmphasis:
    """Return the emphasis for a model whose head has been fitted."""
    assert model.tuning_record is not None
    prior = training_prior(data.class_counts)
    drawn = prior if data.epoch_sampling is None else prior.sqrt() / prior.sqrt().sum()
    margins = torch.tensor(model.tuning_record.get("margins", [0.0] * len(prior)))
    return RareEmphasis((drawn / prior).log().float().to(model.device), margins.to(model.device))
