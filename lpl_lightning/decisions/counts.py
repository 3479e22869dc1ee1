"""How many images each class has, when the mix of classes is unknown.

The mix is first found by expectation maximisation (Saerens et al., 2002). Probabilities under that mix are then summed,
and corrected where the held-out rows show other confusions than those probabilities expect. The correction is taken
once and not solved for: with few rows in a class, inverting the confusion matrix multiplies its noise.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut

_Z = 1.96
_ROUNDS = 40
_EVENNESSES = (0.05, 300.0)  # the range of the Dirichlet prior on the mix, in images per class
_MODEL_IS_WORTH = 10  # held-out images of each class
_TOWARDS_MODE = 0.4  # the median has the least absolute error, and lies between the mean and the mode
_RIDGE = 0.05  # for classes that the model cannot tell apart
_CELLS_AT_ONCE = 2**21


class CountEstimate(NamedTuple):
    """Whole numbers (C,): the estimates, which sum to the number of rows, and the ends of their 95% intervals."""

    count: Tensor  # type: ignore[assignment]
    low: Tensor
    high: Tensor


def estimate_counts(likelihoods: Tensor, held_out: HeldOut) -> CountEstimate:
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
    summed, on_top = torch.zeros(2, num_classes, dtype=torch.float64)
    for part in _posteriors(likelihoods, shares):
        summed += part.sum(0)
        on_top += part.argmax(1).bincount(minlength=num_classes)

    def class_means(function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return a function's mean (C, C) over each true class: as the model expects, and given the held-out rows."""
        measured = torch.zeros(num_classes, num_classes, dtype=torch.float64)
        measured.index_add_(0, held_out.target, function(held) / sizes[held_out.target, None])
        measured[sizes == 0] = function(torch.eye(num_classes, dtype=torch.float64)[sizes == 0])
        expected = sum((part.T @ function(part) for part in _posteriors(likelihoods, shares)), measured)
        expected = expected / (summed[:, None] + 1)
        return expected, expected.lerp(measured, trust)

    expected, confusion = class_means(lambda rows: rows)
    estimate = (summed.lerp(on_top, _TOWARDS_MODE) - summed @ (confusion - expected)).clamp_min(0)
    estimate *= total / estimate.sum()

    influence = torch.linalg.inv(expected.lerp(torch.eye(num_classes, dtype=torch.float64), _RIDGE))
    variances = class_means(lambda rows: (rows @ influence).square())[1] - (confusion @ influence).square()
    present = estimate + 0.5
    from_these_rows = present * sizes.clamp_min(1) / independent.clamp_min(1)
    from_the_error_rates = present.square() / (independent + _MODEL_IS_WORTH)
    reach = _Z * ((from_these_rows + from_the_error_rates) @ variances).clamp_min(0).sqrt()
    count = _rounded(estimate, total)
    low = (estimate - reach).floor().clamp_min(0).long().minimum(count)
    high = (estimate + reach).ceil().clamp_max(total).long().maximum(count)
    return CountEstimate(count, low, high)


def _likeliest_shares(likelihoods: Tensor) -> Tensor:
    shares = likelihoods.new_full((likelihoods.shape[1],), 1 / likelihoods.shape[1])
    for _ in range(_ROUNDS):
        counts = (shares * ((likelihoods @ shares).reciprocal() @ likelihoods)).double()
        shares = F.normalize(counts + _evenness(counts), p=1, dim=0).to(likelihoods.dtype)
    return shares.double()


def _evenness(counts: Tensor) -> float:
    """Return the parameter of the symmetric Dirichlet prior under which the counts are likeliest."""
    lowest, highest = map(math.log10, _EVENNESSES)
    each = torch.logspace(lowest, highest, 24, dtype=torch.float64)
    together = each * len(counts)
    of_classes = ((counts[:, None] + each).lgamma() - each.lgamma()).sum(0)
    return float(each[(of_classes + together.lgamma() - (counts.sum() + together).lgamma()).argmax()])


def _posteriors(likelihoods: Tensor, shares: Tensor) -> Iterator[Tensor]:
    for part in likelihoods.split(1 + _CELLS_AT_ONCE // len(shares)):
        yield F.normalize(part * shares, p=1, eps=0)


def _rounded(values: Tensor, total: int) -> Tensor:
    """Round down, and give what that loses to the values that lost most."""
    whole = values.floor().long()
    whole[(values - whole).topk(total - int(whole.sum())).indices] += 1
    return whole
