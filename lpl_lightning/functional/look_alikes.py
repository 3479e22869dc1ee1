"""Finding shots of one thing among a class's images, from their features."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.folds import connected

_FARTHEST = 0.2  # as one minus the cosine
_MOST_AT_ONCE = 2048  # of one class; they are neighbours in the order of the files, as shots of one thing are
_SPREAD_QUANTILE = 0.75


class LookAlikes(NamedTuple):
    """Each image's cluster, and the image most like it in that cluster, which is itself if it is alone."""

    clusters: Tensor
    nearest: Tensor


def find_look_alikes(features: Tensor, target: Tensor) -> LookAlikes:
    """Cluster the images that have the same labels. Images with other labels are never compared.

    Two images are linked if their centred features have a cosine of 0.8, and they are less than half as far apart as
    is usual in their class. So a class whose images are simply all similar has no look-alikes.

    Args:
        features: Shape (N, D).
        target: Class indices (N,), or labels (N, C).
    """
    centre = features.mean(0)
    clusters = torch.arange(len(target))
    nearest = torch.arange(len(target))
    for members in _same_labels(target):
        for images in members.split(_MOST_AT_ONCE):
            if len(images) < 2:
                continue
            links, closest = _links(F.normalize(features[images] - centre))
            first, second = links.nonzero().T.numpy()
            _, local = connected(first, second, len(images))
            clusters[images] = images[torch.from_numpy(local)]
            nearest[images] = torch.where(links.any(1), images[closest], images)
    return LookAlikes(clusters, nearest)


def _same_labels(target: Tensor) -> tuple[Tensor, ...]:
    kinds = target
    if target.ndim == 2:
        packed = np.packbits((target > 0).numpy(), axis=1)
        kinds = torch.from_numpy(np.unique(packed, axis=0, return_inverse=True)[1].reshape(-1))
    return kinds.argsort(stable=True).split(kinds.bincount().tolist())


def _links(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return which of these unit rows are linked (n, n), and each one's closest other."""
    distances = 1 - rows @ rows.T
    distances.fill_diagonal_(torch.inf)
    pairs = len(rows) * (len(rows) - 1)
    usual = distances.flatten().kthvalue(round(_SPREAD_QUANTILE * pairs)).values
    return distances <= min(_FARTHEST, float(usual) / 2), distances.argmin(1)
