"""Making up for a head's memory of its training images."""

import torch
from torch import Tensor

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
