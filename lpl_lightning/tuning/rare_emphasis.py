"""What ``HeadTuning(emphasise_rare=True)`` does while adapters train.

The fixed head knows a rare class's few images by heart, so they would give the adapters no gradient, and they
appear only a few times per epoch. They are therefore drawn more often, and made as hard as new images are.
"""

import torch
from torch import Tensor

from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.functional.targets import one_hot
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import class_means
from lpl_lightning.tuning.head_training import in_parts
from lpl_lightning.tuning.search import OutOfFold


def memory_margins(head: Head, features: Tensor, out_of_fold: OutOfFold | None) -> Tensor:
    """Return, per class, how much higher ``head`` scores its own training images than it would score new ones.

    A class without out-of-fold logits has a single image or group, which the head knows best. It gets the largest.

    Args:
        head: Trained on all of ``features``, in eval mode.
        features: Of the training images, shape (N, D).
        out_of_fold: Single-label logits of heads that were trained in the same way. None gives zeros.
    """
    num_classes = head.last.out_features
    if out_of_fold is None:
        return torch.zeros(num_classes)
    target = out_of_fold.target
    logits = in_parts(lambda rows: head(rows)[0], features[out_of_fold.images])
    gaps = logits.gather(1, target[:, None]) - out_of_fold.logits.gather(1, target[:, None])
    margins = class_means(gaps, target, num_classes)[:, 0].clamp_min(0)
    if head.class_scales is not None:  # training runs without them
        margins = margins / head.class_scales
    unscored = target.bincount(minlength=num_classes) == 0
    return margins.masked_fill(unscored, float(margins.max()))


def emphasised(logits: Tensor, target: Tensor, *, offsets: Tensor, margins: Tensor) -> Tensor:
    """Return the training logits with each class's offset added, and the margin taken from an image's own class."""
    members = one_hot(target, logits.shape[1], logits.dtype)
    return logits + offsets.to(logits) - members * margins.to(logits)


def square_root_offsets(class_counts: list[int]) -> Tensor:
    """Return the log of each class's share of square-root draws over its share of the data.

    With these added to the logits, a method teaches the prior that it would teach under plain shuffling.
    """
    prior = training_prior(class_counts)
    drawn = prior.sqrt() / prior.sqrt().sum()
    return (drawn / prior).log().float()
