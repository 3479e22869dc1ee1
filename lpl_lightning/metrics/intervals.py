"""95% intervals that stay honest with few images per class, and with images that come in groups."""

import importlib
import math
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from lpl_lightning.metrics.influence import Estimate
from lpl_lightning.utilities.messages import naming_missing_packages

_QUANTILE = 0.975
_Z = 1.959963984540054  # the normal distribution's
_FEW = 3


class Interval(NamedTuple):
    """A score and the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Difference(NamedTuple):
    """One method's score minus another's, the ends of the 95% interval, and whether that holds zero."""

    value: float
    low: float
    high: float
    tie: bool


UNDEFINED = Interval(math.nan, math.nan, math.nan)


def wilson(value: float, size: float) -> Interval:
    """Return Wilson's interval for a proportion among ``size`` independent trials.

    With up to three hits or misses, Wilson's nearer end is too tight, and the Poisson bound takes its place.

    Example:
        >>> round(wilson(1.0, 3).low, 2)
        0.44
    """
    pull = _Z**2 / size
    centre = (value + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * value * (1 - value) + pull**2 / 4) / (1 + pull)
    low = min(max(centre - reach, 0.0), _poisson_bound(value, size))
    high = max(min(centre + reach, 1.0), 1 - _poisson_bound(1 - value, size))
    return Interval(float(value), float(low), float(high))


def _poisson_bound(rate: float, size: float) -> float:
    """Return the lowest rate that reaches these events one time in twenty, or ``rate`` if they are not few."""
    events = round(rate * size, 6)
    if 0 < events <= min(_FEW, size / 2):
        return float(_special().gammaincinv(events, 0.05)) / size
    return rate


def proportion_interval(hits: np.ndarray, trials: np.ndarray, groups_seen: float = 0) -> Interval:
    """Return Wilson's interval at the effective number of trials, from each group's hits and trials.

    That number follows from the spread between the groups. It is at most the number of trials, and at least what is
    left if each group's trials always agree. The least is also taken where the data show no spread to go by.
    ``groups_seen`` says how many groups show that whole groups seldom fail, if that is more than their sizes suggest.
    """
    total = trials.sum()
    if not total:
        return UNDEFINED
    value = hits.sum() / total
    least = total**2 / np.square(trials).sum()
    if least in (1, total) or value in (0, 1):
        return wilson(value, least)
    residuals = hits - value * trials
    variance = (np.square(residuals) / (1 - trials / total)).sum() / total**2
    independent = value * (1 - value) / total
    size = value * (1 - value) / max(variance, independent)
    size *= (_Z / _student(least - 1)) ** 2
    return _open_to_unseen_groups(wilson(value, max(size, least)), max(least, groups_seen))


def _open_to_unseen_groups(interval: Interval, groups: float) -> Interval:
    """Widen an interval, since a few groups that agree do not show that all groups do.

    Six sites that work leave room for 39% of sites that fail: that is Wilson's interval for none of six. So each end
    reaches at least to where that share of the groups is all wrong, or all right.
    """
    value, low, high = interval
    unseen = _Z**2 / (groups + _Z**2)
    return Interval(value, float(min(low, value * (1 - unseen))), float(max(high, value + (1 - value) * unseen)))


def f1_interval(hits: np.ndarray, union: np.ndarray) -> Interval:
    """F1 is ``2J/(1 + J)``, where J is the proportion of hits among the cells that are positive or predicted."""
    overlap = proportion_interval(hits, union)
    return Interval(*(2 * end / (1 + end) for end in overlap))


def mean_interval(estimate: Estimate, *, grouped: bool) -> Interval:
    """Return Wilson's interval for a mean over classes, at the number of trials that has the same variance."""
    # Half an image more on the wrong side keeps the interval open when no class shows any spread.
    variance = np.square(estimate.influence).sum() + estimate.step**2 / 2
    inside = min(max(estimate.value, estimate.step / 2), 1 - estimate.step / 2)
    size = inside * (1 - inside) / variance
    if grouped:
        size *= (_Z / _student(_freedom(estimate))) ** 2
    return _open_to_unseen_groups(wilson(estimate.value, max(size, 1)), _effective_groups(estimate))


def difference_interval(first: Sequence[Estimate], second: Sequence[Estimate], *, grouped: bool) -> Difference:
    """Compare the means over two methods' seeds, whose estimates come from the same images.

    The variance has a part from the images, and one from each method that has several seeds. Student's quantile takes
    Welch and Satterthwaite's degrees of freedom.
    """
    value = float(np.mean([run.value for run in first]) - np.mean([run.value for run in second]))
    influence = _mean_influence(first) - _mean_influence(second)
    step = max(run.step for run in (*first, *second))
    # One more image on which the methods disagree keeps a few agreeing images from looking like certainty.
    variance = np.square(influence).sum() + step**2
    doubt = 0.0  # Σ variance² / degrees of freedom
    if grouped:
        doubt += variance**2 / _freedom(first[0])
    for runs in (first, second):
        if len(runs) > 1:
            between, explained = _seed_variances(runs)
            variance += max(between - explained, 0) / len(runs)
            doubt += (between / len(runs)) ** 2 / (len(runs) - 1)
    quantile = _Z
    if doubt:
        quantile = _student(variance**2 / doubt)
    # A gain that one more group could undo is a tie.
    reach = max(quantile * math.sqrt(variance), 1 / _effective_groups(first[0]))
    low = max(value - reach, -1.0)
    high = min(value + reach, 1.0)
    return Difference(value, low, high, tie=low <= 0 <= high)


def _mean_influence(runs: Sequence[Estimate]) -> np.ndarray:
    return np.mean([run.influence for run in runs], axis=0)


def _seed_variances(runs: Sequence[Estimate]) -> tuple[float, float]:
    """Return the variance between the seeds' scores, and the part of it that the images' variance already holds."""
    between = np.var([run.value for run in runs], ddof=1)
    explained = np.var([run.influence for run in runs], axis=0, ddof=1).sum()
    return float(between), float(explained)


def _effective_groups(estimate: Estimate) -> float:
    """Return how many groups of equal weight would tell as much."""
    return float(1 / np.square(estimate.shares).sum())


def _freedom(estimate: Estimate) -> float:
    return max(_effective_groups(estimate) - 1, 1.0)


def _student(freedom: float) -> float:
    return float(_special().stdtrit(max(freedom, 1.0), _QUANTILE))


@cache
@naming_missing_packages()
def _special() -> ModuleType:
    return importlib.import_module("scipy.special")
