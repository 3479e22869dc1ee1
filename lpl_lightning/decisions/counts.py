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

NO_BOUND = -1
_Z = 1.96
_ROUNDS = 40
_EVENNESSES = (0.05, 300.0)  # the range of the Dirichlet prior on the mix, in images per class
_MODEL_IS_WORTH = 10  # held-out images of each class
_TOWARDS_MODE = 0.4  # the median has the least absolute error, and lies between the mean and the mode
_RIDGE = 0.05  # for classes that the model cannot tell apart
_UNSEEN_MISTAKES = 0.5
_DOUBT_OF_ANY_ROW = 0.002
_RUNNERS_UP = 3
_CELLS_AT_ONCE = 2**21


class CountEstimate(NamedTuple):
    """Whole numbers (C,): the estimates, which sum to the number of rows, and the ends of their 95% intervals."""

    count: Tensor  # type: ignore[assignment]
    low: Tensor
    high: Tensor

    def without_intervals(self, classes: Tensor) -> "CountEstimate":
        """Set the ends of these classes, given as a mask, to ``NO_BOUND``."""
        return CountEstimate(self.count, *(end.masked_fill(classes, NO_BOUND) for end in self[1:]))


def estimate_counts(likelihoods: Tensor, held_out: HeldOut, known: Tensor) -> CountEstimate:
    """Count the classes among some rows. A class with too few held-out rows gets no interval.

    Args:
        likelihoods: The rows' probabilities (N, C) for equally likely classes.
        held_out: With logits that are calibrated likewise.
        known: The classes (N,) that people have given, and -1 for the other rows.
    """
    num_classes = likelihoods.shape[1]
    given = known[known >= 0].bincount(minlength=num_classes)
    others = likelihoods[known < 0] if given.any() else likelihoods
    if not len(others):
        return CountEstimate(given, given, given)
    shares = _likeliest_shares(others)  # people may have picked out just one class
    bias, variance = _errors(likelihoods, shares, held_out)
    summed, on_top, doubt = _totals(others, shares)
    left = doubt / _totals(likelihoods, shares)[2]  # of those errors, since the known rows have none
    estimate = (summed.lerp(on_top, _TOWARDS_MODE) - left * bias).clamp_min(1e-12)
    estimate *= len(others) / estimate.sum()

    unmeasured = too_few_to_count(held_out)
    reach = _Z * (left * variance).sqrt()
    count = _rounded(estimate, len(others))
    low = (estimate - reach - _may_belong_to(unmeasured, others)).floor().clamp_min(0).long().minimum(count)
    high = (estimate + reach).ceil().clamp_max(len(others)).long().maximum(count)
    return CountEstimate(given + count, given + low, given + high).without_intervals(unmeasured)


def too_few_to_count(held_out: HeldOut) -> Tensor:
    """Mark the classes whose held-out rows are worth less than two independent ones."""
    return held_out.independent_sizes() < 2


def _totals(likelihoods: Tensor, shares: Tensor) -> Tensor:
    """Return, per class, the summed probability, the rows in which it is on top, and how much of it is in doubt."""
    totals = torch.full((3, len(shares)), 1e-12, dtype=torch.float64)
    for part in _posteriors(likelihoods, shares):
        on_top = part.argmax(1).bincount(minlength=len(shares))
        totals += torch.stack([part.sum(0), on_top, (part * (1 - part)).sum(0) + _DOUBT_OF_ANY_ROW * len(part)])
    return totals


def _errors(likelihoods: Tensor, shares: Tensor, held_out: HeldOut) -> tuple[Tensor, Tensor]:
    """Return the bias and the variance (C,) of the summed probabilities."""
    identity = torch.eye(len(shares), dtype=torch.float64)
    sizes = held_out.class_sizes().double()
    independent = held_out.independent_sizes()
    trust = (independent / (independent + _MODEL_IS_WORTH))[:, None]
    held = (held_out.logits + shares.log()).softmax(1)
    summed = _totals(likelihoods, shares)[0]

    def class_means(function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return a function's mean (C, C) over each true class: as the model expects, and given the held-out rows."""
        measured = torch.zeros_like(identity).index_add_(
            0, held_out.target, function(held) / sizes[held_out.target, None]
        )
        measured[sizes == 0] = function(identity[sizes == 0])
        expected = sum((part.T @ function(part) for part in _posteriors(likelihoods, shares)), measured)
        expected = expected / (summed[:, None] + 1)
        return expected, expected.lerp(measured, trust)

    expected, confusion = class_means(lambda rows: rows)
    bias = summed @ (confusion - expected)
    influence = torch.linalg.inv(expected.lerp(identity, _RIDGE))
    variances = class_means(lambda rows: (rows @ influence).square())[1] - (confusion @ influence).square()
    # Held-out rows without a mistake do not show that there will be none.
    variances += _UNSEEN_MISTAKES / (independent[:, None] + _MODEL_IS_WORTH) * identity.clamp_min(1 / (len(shares) - 1))
    present = (summed - bias).clamp_min(0) + 0.5
    from_these_rows = present * sizes.clamp_min(1) / independent.clamp_min(1)
    from_the_error_rates = present.square() / (independent + _MODEL_IS_WORTH)
    return bias, ((from_these_rows + from_the_error_rates) @ variances).clamp_min(0)


def _may_belong_to(classes: Tensor, likelihoods: Tensor) -> Tensor:
    """Count, by their top class, the rows that have one of these classes among their runners-up."""
    ranked = likelihoods.topk(min(_RUNNERS_UP + 1, len(classes))).indices
    return ranked[classes[ranked[:, 1:]].any(1), 0].bincount(minlength=len(classes))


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
