"""Fixed maps between a frozen network and its head. They are fitted to the training features, and never trained."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_ROWS_AT_ONCE = 4096
_MOST_ANCHORS = 2048
_TINY = 1e-12


class FeatureMap(nn.Module):
    """Turns features (B, D) into rows (B, ``out_features``) of at most length 1, in full precision.

    Every map first centres and scales each feature, and then each row.
    """

    out_features: int
    mean: Tensor
    spread: Tensor

    def __init__(self, in_features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(in_features))
        self.register_buffer("spread", torch.ones(in_features))

    def fit(self, features: Tensor, target: Tensor) -> None:
        self.mean.copy_(features.mean(0))
        spread = features.std(0, correction=0)
        self.spread.copy_(spread.clamp_min(0.25 * spread.mean() + _TINY))  # a nearly dead feature must not be blown up

    def transform(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize((features.to(self.mean.dtype) - self.mean) / self.spread)

    def forward(self, features: Tensor) -> Tensor:
        device = features.device.type
        if not torch.is_autocast_enabled(device):
            return self.transform(self.standardised(features))
        with torch.autocast(device, enabled=False):
            return self.transform(self.standardised(features))


class Whitening(FeatureMap):
    """For single-label data: shrinks the directions in which images of one class differ, as in shrinkage LDA.

    The within-class covariance Σ, scaled to a mean variance of 1, is replaced by ``(1 - s)·Σ + s·I``.
    """

    basis: Tensor
    variance: Tensor
    shrinkage: Tensor

    def __init__(self, in_features: int) -> None:
        super().__init__(in_features)
        self.out_features = in_features
        self.register_buffer("basis", torch.eye(in_features))
        self.register_buffer("variance", torch.ones(in_features))
        self.register_buffer("shrinkage", torch.tensor(0.5))

    def fit(self, features: Tensor, target: Tensor) -> None:
        super().fit(features, target)
        rows = self.standardised(features)
        counts = target.bincount()
        means = class_means(rows, target, len(counts))
        covariance = rows.new_zeros(self.basis.shape)
        for own_rows, classes in zip(rows.split(_ROWS_AT_ONCE), target.split(_ROWS_AT_ONCE), strict=True):
            # A class counts by the root of its size, so that the few large ones do not decide alone.
            deviations = (own_rows - means[classes]) * counts[classes, None] ** -0.25
            covariance.addmm_(deviations.T, deviations)
        variance, basis = torch.linalg.eigh(covariance.double())
        self.basis.copy_(basis)
        self.variance.copy_(variance.clamp_min(0) / (variance.mean() + _TINY))

    def transform(self, rows: Tensor) -> Tensor:
        return self.scaled(rows @ self.basis)

    def scaled(self, rotated: Tensor) -> Tensor:
        shrunk = (1 - self.shrinkage) * self.variance + self.shrinkage
        return F.normalize(rotated * shrunk.rsqrt())


class KernelFeatures(FeatureMap):
    """For multi-label data: Nyström features of a Gaussian kernel, on which a linear layer is a kernel machine.

    A label such as "water" has many looks, and no single direction covers them.

    Args:
        in_features: Width of the network's output.
        anchors: How many training images the kernel compares with. Those with rare labels are preferred.
    """

    anchors: Tensor
    projection: Tensor
    centre: Tensor
    sharpness = 1.0

    def __init__(self, in_features: int, anchors: int) -> None:
        super().__init__(in_features)
        self.out_features = anchors
        self.register_buffer("anchors", torch.zeros(anchors, in_features))
        self.register_buffer("projection", torch.eye(anchors))
        self.register_buffer("centre", torch.zeros(anchors))

    def fit(self, features: Tensor, target: Tensor) -> None:
        super().fit(features, target)
        count = min(len(features), self.out_features)
        anchors = self.standardised(features[torch.multinomial(_rarity(target), count)])
        gram = self._kernel(anchors, anchors).double()
        gram.diagonal().add_(1e-3)
        identity = torch.eye(count, dtype=gram.dtype)
        inverse_root = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
        self.anchors.zero_()[:count] = anchors
        self.projection.zero_()[:count, :count] = inverse_root.T
        total = sum(
            self._kernel(self.standardised(rows), self.anchors).sum(0) for rows in features.split(_ROWS_AT_ONCE)
        )
        self.centre.copy_(total / len(features))

    def transform(self, rows: Tensor) -> Tensor:
        return (self._kernel(rows, self.anchors) - self.centre) @ self.projection

    def _kernel(self, rows: Tensor, anchors: Tensor) -> Tensor:
        return torch.exp(self.sharpness * (rows @ anchors.T - 1))


def feature_map_for(in_features: int, num_images: int, *, multilabel: bool) -> FeatureMap:
    if multilabel:
        return KernelFeatures(in_features, min(num_images, _MOST_ANCHORS))
    return Whitening(in_features)


def class_means(rows: Tensor, target: Tensor, num_classes: int) -> Tensor:
    """Return the mean row (C, D) of each class, or of each label's positives. One without any gets zeros."""
    if target.ndim == 2:
        positive = (target > 0).to(rows)
        return positive.T @ rows / positive.sum(0).clamp_min(1)[:, None]
    totals = rows.new_zeros(num_classes, rows.shape[1]).index_add_(0, target, rows)
    return totals / target.bincount(minlength=num_classes).clamp_min(1)[:, None]


def _rarity(target: Tensor) -> Tensor:
    """Weigh each image by one over the count of its rarest label."""
    positive = target > 0
    counts = torch.where(positive, positive.sum(0, dtype=torch.int32), len(target))
    return 1 / counts.amin(1)
