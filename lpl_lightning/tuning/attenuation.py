"""Making up for the noise in a rare class's mean."""

from torch import Tensor

from lpl_lightning.networks.feature_maps import class_means

_LEAST_SIGNAL = 0.2  # of a mean's squared length


def attenuation(rows: Tensor, target: Tensor, num_classes: int) -> Tensor:
    """Return, per class, by what factor cosines to its sample mean fall short of those to its true mean.

    The mean m of n rows with within-class variance v has, on average, ``‖m‖² = ‖μ‖² + v/n``. The noise v/n helps the
    class's own training rows and no new one, so no loss on the training rows can see it. The factor is ``‖m‖/‖μ‖``.

    Args:
        rows: Features (N, D).
        target: Class indices (N,).
        num_classes: C. A class without rows gets 1.
    """
    counts = target.bincount(minlength=num_classes)
    square_lengths = class_means(rows, target, num_classes).square().sum(1)
    scatter = rows.square().sum() - (counts * square_lengths).sum()
    variance = scatter.clamp_min(0) / (len(rows) - counts.count_nonzero()).clamp_min(1)
    noise_share = variance / (counts * square_lengths).clamp_min(1e-12)
    signal_share = (1 - noise_share).clamp_min(_LEAST_SIGNAL)
    return signal_share.rsqrt().masked_fill(counts == 0, 1)
