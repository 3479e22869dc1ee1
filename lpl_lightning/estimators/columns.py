"""Fitting the head to features that are not embeddings, such as the columns of a table.

The usual feature maps give every row the same length. An embedding loses little by that, but among a few columns the
distance from the centre may be all that tells two classes apart. Here each column is standardised and a constant one is
added, so that the direction of a row also says how long it was.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.class_aware import Task
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import KernelFeatures, Whitening, feature_map_for
from lpl_lightning.tuning import mapped_head

_NARROWEST_EMBEDDING = 128
_MOST_UNEVEN = 2  # the columns' mean spread over their median spread


class _ColumnWhitening(Whitening):
    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize(features)


class _ColumnKernel(KernelFeatures):
    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize(features)


def are_embeddings(features: np.ndarray) -> bool:
    """Whether there are many columns, of about one scale."""
    if features.shape[1] < _NARROWEST_EMBEDDING:
        return False
    spreads = features.std(0)
    varying = spreads[spreads > 0]
    return len(varying) >= _NARROWEST_EMBEDDING and varying.mean() <= _MOST_UNEVEN * np.median(varying)


def with_constant(standardised: Tensor) -> Tensor:
    """Add a column that is as long as a typical row."""
    return F.pad(standardised, (0, 1), value=standardised.shape[1] ** 0.5)


def head_for_columns(rows: Tensor, num_classes: int, task: Task, seed: int) -> Head:
    """Return the usual head, behind a map that takes the rows of :func:`with_constant` as they are."""
    width = rows.shape[1]
    out_features = feature_map_for(width, len(rows), multilabel=task == "multi_label").out_features
    feature_map = _ColumnKernel(width, out_features) if task == "multi_label" else _ColumnWhitening(width)
    head = mapped_head.default_head(task)
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        torch.default_generator.manual_seed(seed)
        head.build(out_features, num_classes)
    return mapped_head.join(feature_map, head)
