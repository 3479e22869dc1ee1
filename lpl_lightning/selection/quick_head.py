"""A classifier in closed form on short rows, so that a whole pool can be judged anew after every label."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.folds import counts_of
from lpl_lightning.networks.feature_maps import class_means, spread_of, within_class_scatter

_WIDTH = 192
_MOST_ROWS_TO_FIT = 4096
_ROWS_AT_ONCE = 8192
_TINY = 1e-12
_SHRINKAGE = 0.5
_COSINE_SCALE = 16.0
_RIDGE = 1.0
_MULTI_LABEL_SCALE = 8.0
_THRESHOLD = 0.7


def compress(features: Tensor) -> Tensor:
    """Standardise features (N, D) and project them on their principal axes. The rows have length 1."""
    sample = features[:: 1 + len(features) // _MOST_ROWS_TO_FIT].float()
    mean = sample.mean(0)
    spread = spread_of(sample)
    standardised = F.normalize((sample - mean) / spread)
    _, axes = torch.linalg.eigh((standardised.T @ standardised).double())
    projection = axes[:, -_WIDTH:].float() / spread[:, None]
    return torch.cat([F.normalize((part - mean) @ projection) for part in features.split(_ROWS_AT_ONCE)])


def has_label(target: Tensor) -> Tensor:
    """Tell which images are labelled, for class indices (N,) or labels (N, C) with -1 where unknown."""
    return target >= 0 if target.ndim == 1 else (target >= 0).any(1)


class QuickHead:
    """Whitened class means for single-label data, and ridge regression for multi-label data.

    Args:
        rows: The labelled images' compressed features.
        target: Their class indices (N,) or labels (N, C).
        num_classes: A class without an image is never predicted.

    Attributes:
        counts: The images of each class.
        can_propose: Whether there are two classes to choose from.
    """

    def __init__(self, rows: Tensor, target: Tensor, num_classes: int) -> None:
        self.multilabel = target.ndim == 2
        self.counts = counts_of(target, num_classes)
        self.can_propose = int(self.counts.count_nonzero()) >= 2
        if self.multilabel:
            self._weight, bias = _ridge(rows, target)
        else:
            self._whitening = _within_class_whitening(rows, target)
            self._weight = _COSINE_SCALE * F.normalize(class_means(self.whiten(rows), target, num_classes))
            bias = torch.zeros(num_classes)
        self._bias = bias.masked_fill(self.counts == 0, -2 * _COSINE_SCALE)

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the logits."""
        return F.linear(self.whiten(rows), self._weight, self._bias)

    def whiten(self, rows: Tensor) -> Tensor:
        """Damp the directions in which images of one class differ."""
        return rows if self.multilabel else F.normalize(rows @ self._whitening)

    def proposal(self, logits: Tensor) -> tuple[int, ...] | None:
        """Return the classes to propose from one image's logits, if it can propose any."""
        if not self.can_propose:
            return None
        likely = (logits > 0).nonzero()[:, 0].tolist() if self.multilabel else []
        return tuple(likely or [int(logits.argmax())])


def _within_class_whitening(rows: Tensor, target: Tensor) -> Tensor:
    covariance = within_class_scatter(rows, target)
    covariance /= covariance.diagonal().mean() + _TINY
    identity = torch.eye(len(covariance))
    root = torch.linalg.cholesky(covariance.lerp(identity, _SHRINKAGE))
    return torch.linalg.solve_triangular(root, identity, upper=False).T


def _ridge(rows: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return weights and biases. A logit is 0 where the regression gives most of what it gives the label's images."""
    positive = (target > 0).float()
    share = positive.sum(0) / (target >= 0).sum(0).clamp_min(1)
    mean = rows.sum(0) / max(len(rows), 1)
    centred = rows - mean
    scatter = centred.T @ centred + _RIDGE * torch.eye(rows.shape[1])
    weight = torch.linalg.solve(scatter, centred.T @ ((positive - share) * (target >= 0))).T
    bias = share - weight @ mean
    typical = (class_means(rows, target, len(share)) * weight).sum(1) + bias
    scale = _MULTI_LABEL_SCALE / typical.clamp_min(0.1)
    return weight * scale[:, None], bias * scale - _THRESHOLD * _MULTI_LABEL_SCALE
