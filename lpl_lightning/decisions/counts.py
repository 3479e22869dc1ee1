"""How many images each class has, when the mix of classes is unknown.

The mix is first found by expectation maximisation (Saerens et al., 2002). Probabilities under that mix are then summed,
and corrected by how much of each class goes to each other one. The held-out rows measure that, and the model's own
probabilities fill in where they are few.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut

_Z = 1.96
_ROUNDS = 60
_PRIOR_IMAGES = 0.05  # in each class, so that none is ruled out for good
_MODEL_IS_WORTH = 10  # held-out images of each class
_RIDGE = 1e-3  # for classes that the model cannot tell apart
_CELLS_AT_ONCE = 2**21


class Counts(NamedTuple):
    """Whole numbers (C,): the estimates, which sum to the number of rows, and the ends of their 95% intervals."""

    count: Tensor  # type: ignore[assignment]
    low: Tensor
    high: Tensor


def estimate_counts(likelihoods: Tensor, held_out: HeldOut) -> Counts:
    """Count the classes among some rows.

    Args:
        likelihoods: The rows' probabilities (N, C) for equally likely classes.
        held_out: With logits that are calibrated likewise.
    """
    total, num_classes = likelihoods.shape
    shares = _likeliest_shares(likelihoods)
    sizes = held_out.class_sizes().double()
    independent = held_out.independent_sizes()
    trust = (independent / (independent + _MODEL_IS_WORTH))[:, None]
    held = (held_out.logits + shares.log()).softmax(1)
    summed = sum(part.sum(0) for part in _posteriors(likelihoods, shares))

    def class_means(function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the mean (C, C) of a function of the probabilities, over the images of each true class."""
        measured = torch.zeros(num_classes, num_classes, dtype=torch.float64)
        measured.index_add_(0, held_out.target, function(held) / sizes[held_out.target, None])
        measured[sizes == 0] = function(F.one_hot((sizes == 0).nonzero()[:, 0], num_classes).double())
        expected = sum(part.T @ function(part) for part in _posteriors(likelihoods, shares))
        expected = (expected + measured) / (summed[:, None] + 1)
        return trust * measured + (1 - trust) * expected

    confusion = class_means(lambda rows: rows)
    correction = torch.linalg.inv(confusion.lerp(torch.eye(num_classes).double(), _RIDGE))
    estimate = (summed @ correction).clamp_min(0)
    estimate *= total / estimate.sum()

    variances = class_means(lambda rows: (rows @ correction).square()) - (confusion @ correction).square()
    present = estimate + 0.5
    from_these_rows = present * sizes.clamp_min(1) / independent.clamp_min(1)
    from_the_error_rates = present.square() / (independent + _MODEL_IS_WORTH)
    reach = _Z * ((from_these_rows + from_the_error_rates) @ variances).clamp_min(0).sqrt()
    count = _rounded(estimate, total)
    low = (estimate - reach).round().clamp_min(0).long().minimum(count)
    high = (estimate + reach).round().clamp_max(total).long().maximum(count)
    return Counts(count, low, high)


def _likeliest_shares(likelihoods: Tensor) -> Tensor:
    shares = likelihoods.new_full((likelihoods.shape[1],), 1 / likelihoods.shape[1])
    for _ in range(_ROUNDS):
        counts = shares * ((likelihoods @ shares).reciprocal() @ likelihoods) + _PRIOR_IMAGES
        shares = counts / counts.sum()
    return shares.double()


def _posteriors(likelihoods: Tensor, shares: Tensor) -> Iterator[Tensor]:
    for part in likelihoods.split(1 + _CELLS_AT_ONCE // len(shares)):
        yield F.normalize(part * shares, p=1, eps=0)


def _rounded(values: Tensor, total: int) -> Tensor:
    """Round down, and give what that loses to the values that lost most."""
    whole = values.floor().long()
    whole[(values - whole).topk(total - int(whole.sum())).indices] += 1
    return whole
