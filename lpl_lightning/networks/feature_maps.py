"""Fixed maps between a frozen network and its head. They are fitted to the training features, and never trained."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.functional.precision import without_autocast

_ROWS_AT_ONCE = 512
_MOST_ANCHORS = 2048
_SHARPNESS = 1.5
_JITTER = 1e-2  # keeps the anchors' Gram matrix invertible where some are copies
_TINY = 1e-12


class FeatureMap(nn.Module):
    """Turns features (B, D) into whitened rows (B, ``out_features``) about 1 long, in full precision.

    Every map first centres and scales each feature, and then each row. ``shrinkage`` says how far it trusts the
    covariance that it whitens by, and can be set after :meth:`fit`.

    Attributes:
        shrinkages: The values worth trying. The first is the default.
    """

    shrinkages: tuple[float, ...]

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.out_features = out_features
        self.mean: Tensor = nn.Buffer(torch.zeros(in_features))
        self.spread: Tensor = nn.Buffer(torch.ones(in_features))
        self.basis: Tensor = nn.Buffer(torch.eye(out_features))
        self.variance: Tensor = nn.Buffer(torch.ones(out_features))
        self.shrinkage: Tensor = nn.Buffer(torch.tensor(self.shrinkages[0]))

    def fit(self, features: Tensor, target: Tensor) -> None:
        self.mean.copy_(features.mean(0))
        self.spread.copy_(spread_of(features))

    def rotated(self, features: Tensor) -> Tensor:
        """Return the rows along the axes of the covariance: all of the map that does not depend on the shrinkage."""
        raise NotImplementedError

    def scaled(self, rotated: Tensor) -> Tensor:
        raise NotImplementedError

    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize((features.to(self.mean.dtype) - self.mean) / self.spread)

    def forward(self, features: Tensor) -> Tensor:
        with without_autocast(features.device):
            return self.scaled(self.rotated(features))


class Whitening(FeatureMap):
    """For single-label data: damps the directions in which images of one class differ, as in shrinkage LDA.

    It whitens by ``(1 - s)·Σ + s·I``, where Σ is the within-class covariance scaled to a mean variance of 1.
    """

    shrinkages = (0.5, 0.2, 0.8, 0.95)

    def __init__(self, in_features: int) -> None:
        super().__init__(in_features, in_features)

    def fit(self, features: Tensor, target: Tensor) -> None:
        super().fit(features, target)
        variance, basis = _spectrum(within_class_scatter(self.standardised(features), target))
        self.basis.copy_(basis)
        self.variance.copy_(variance / (variance.mean() + _TINY))

    def rotated(self, features: Tensor) -> Tensor:
        return self.standardised(features) @ self.basis

    def scaled(self, rotated: Tensor) -> Tensor:
        shrunk = (1 - self.shrinkage) * self.variance + self.shrinkage
        return F.normalize(rotated * shrunk.rsqrt())


class KernelFeatures(FeatureMap):
    """For multi-label data: whitened Nyström features of a Gaussian kernel.

    A label such as "water" has many looks, which no single direction of the network's features covers. Here, the
    direction of a label's mean is that of kernel ridge regression, with the shrinkage as its λ.

    Args:
        in_features: Width of the network's output.
        anchors: How many training images the kernel compares with. Those with rare labels are preferred.
    """

    shrinkages = (0.3, 0.1, 1.0, 3.0)

    def __init__(self, in_features: int, anchors: int) -> None:
        super().__init__(in_features, anchors)
        self.anchors: Tensor = nn.Buffer(torch.zeros(anchors, in_features))
        self.centre: Tensor = nn.Buffer(torch.zeros(anchors))
        self.rows: Tensor = nn.Buffer(torch.tensor(1.0))

    def fit(self, features: Tensor, target: Tensor) -> None:
        super().fit(features, target)
        count = min(len(features), self.out_features)  # any further anchors stay unused
        chosen = torch.multinomial(_rarity(target), count)
        self.anchors.zero_()[:count] = self.standardised(features[chosen])
        gram = self._kernel(features[chosen])[:, :count]
        gram.diagonal().add_(_JITTER)
        root = torch.linalg.cholesky(gram)

        totals = torch.stack([self._kernel(part).sum(0) for part in features.split(_ROWS_AT_ONCE)])
        self.centre.copy_(totals.sum(0) / len(features))
        scatter = torch.zeros_like(gram)
        for part in features.split(_ROWS_AT_ONCE):
            centred = (self._kernel(part) - self.centre)[:, :count]
            columns = torch.linalg.solve_triangular(root, centred.T, upper=False)
            scatter.addmm_(columns, columns.T)

        variance, axes = _spectrum(scatter)
        self.basis.zero_()[:count, :count] = torch.linalg.solve_triangular(root.T, axes, upper=True)
        self.variance.zero_()[:count] = variance
        self.rows.fill_(len(features))

    def rotated(self, features: Tensor) -> Tensor:
        return (self._kernel(features) - self.centre) @ self.basis

    def scaled(self, rotated: Tensor) -> Tensor:
        shrunk = self.variance + self.shrinkage
        mean_square_length = (self.variance / shrunk).sum().clamp_min(1) / self.rows
        return rotated * (shrunk * mean_square_length).rsqrt()

    def _kernel(self, features: Tensor) -> Tensor:
        cosines = self.standardised(features) @ self.anchors.T
        return torch.exp(_SHARPNESS * (cosines - 1))


def feature_map_for(in_features: int, num_images: int, *, multilabel: bool) -> FeatureMap:
    if multilabel:
        return KernelFeatures(in_features, min(num_images, _MOST_ANCHORS))
    return Whitening(in_features)


def spread_of(features: Tensor) -> Tensor:
    """Return what to divide each feature by. A nearly dead one must not be blown up."""
    spread = features.std(0, correction=0)
    return spread.clamp_min(0.25 * spread.mean() + _TINY)


def within_class_scatter(rows: Tensor, target: Tensor) -> Tensor:
    """Return it as (D, D). A class counts by the root of its size, so that the few large ones do not decide alone."""
    counts = target.bincount()
    means = class_means(rows, target, len(counts))
    scatter = rows.new_zeros(rows.shape[1], rows.shape[1])
    for own_rows, classes in zip(rows.split(_ROWS_AT_ONCE), target.split(_ROWS_AT_ONCE), strict=True):
        deviations = (own_rows - means[classes]) * counts[classes, None] ** -0.25
        scatter.addmm_(deviations.T, deviations)
    return scatter


def class_means(rows: Tensor, target: Tensor, num_classes: int) -> Tensor:
    """Return the mean row (C, D) of each class, or of each label's positives. One without any gets zeros."""
    if target.ndim == 2:
        positive = (target > 0).to(rows)
        return positive.T @ rows / positive.sum(0).clamp_min(1)[:, None]
    totals = rows.new_zeros(num_classes, rows.shape[1]).index_add_(0, target, rows)
    return totals / target.bincount(minlength=num_classes).clamp_min(1)[:, None]


def _spectrum(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues, none negative, and the eigenvectors as columns."""
    try:
        variance, axes = torch.linalg.eigh(covariance)
    except torch.linalg.LinAlgError:  # many equal eigenvalues, as few images give, can be too much for float32
        variance, axes = torch.linalg.eigh(covariance.double())
    return variance.clamp_min(0).to(covariance), axes.to(covariance)


def _rarity(target: Tensor) -> Tensor:
    """Weigh each image by one over the count of its rarest label."""
    positive = target > 0
    counts = torch.where(positive, positive.sum(0, dtype=torch.int32), len(target))
    return 1 / counts.amin(1)
