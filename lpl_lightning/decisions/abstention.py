"""Answering only where held-out images show that enough of the answers are right, and the image is like a class."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut, lower_quantile, pooled
from lpl_lightning.metrics.intervals import Interval, proportion_interval

_STEPS = 200
_ONE_SIDED = 1.645 / 1.96  # only falling short breaks the promise, so all 5% of the doubt go on that side
_REFUSED = 0.05  # of the held-out images, with every class counting the same
_RUNNER_UP = 0.3
_OWN_CLASS = 0.5
_USUAL_IS_WORTH = 3  # images of each class
_MOST_ROWS = 3000  # are compared in pairs
_FEWEST_IN_A_CLUSTER = 5  # specimens, among as many rows as are held out
_LEAST_SHARE = 0.01
_ENOUGH_CLASSES = 13  # among the logits of fewer, rows lie together by chance
_LEAST_NOVELTY = 0.25
_LEAST_OF_FURTHER_ONES = 0.1  # once one cluster has raised the alarm


class Cutoff(NamedTuple):
    """The confidence from which to answer, infinite if none will do, and the highest accuracy that any vouches for."""

    confidence: float
    best: float


def weighted_interval(right: Tensor, weights: Tensor, groups: Tensor) -> Interval:
    """Return the weighted share of ``right`` and its 95% interval. Groups vary as wholes."""
    if not weights.any():
        return Interval(0.0, 0.0, 1.0)
    weights = weights * weights.sum() / weights.square().sum()  # their sum is now the number of rows they are worth
    trials = np.bincount(groups, weights)
    hits = np.bincount(groups, weights * right)
    per_row = trials / np.maximum(np.bincount(groups), 1)  # a small group shows as well as a large one that it works
    return proportion_interval(hits[trials > 0], trials[trials > 0], per_row.sum() ** 2 / np.square(per_row).sum())


def find_cutoff(
    confidence: Tensor, right: Tensor, weightings: Sequence[Tensor], groups: Tensor, level: float
) -> Cutoff:
    """Return the lowest confidence from which the answers reach ``level`` under each weighting of the rows.

    A row of confidence -∞ is never answered, and one of +∞ always.
    """
    finite = confidence[confidence.isfinite()].sort().values
    steps = finite[torch.linspace(0, len(finite) - 1, min(_STEPS, len(finite))).long()].unique()
    best = 0.0
    for step in steps.tolist():
        answered = confidence >= step
        intervals = [weighted_interval(right[answered], each[answered], groups[answered]) for each in weightings]
        vouched = min(value - _ONE_SIDED * (value - low) for value, low, _ in intervals)
        if vouched >= level:
            return Cutoff(step, vouched)
        best = max(best, vouched)
    return Cutoff(torch.inf, best)


class Abstention:
    """Gives each row the finest answer that is sure enough: its likeliest class, or else its likeliest taxon of a rank.

    Each rank takes what the finer ones have left, for as long as all answers together keep the promise.

    Args:
        held_out: With calibrated logits.
        familiar: Which of its rows may be answered at all.
        level: The share of answers that must be right.
        mixes: Class shares (C,), under each of which the promise must hold.
        ranks: For each rank above the classes, the finest first, the number of each class's taxon, or -1.

    Attributes:
        cutoffs: One for the classes, and one for each rank.
    """

    def __init__(
        self, held_out: HeldOut, familiar: Tensor, level: float, mixes: Sequence[Tensor], ranks: Sequence[Tensor] = ()
    ) -> None:
        self.ranks = [torch.arange(held_out.logits.shape[1]), *ranks]
        self.cutoffs: list[Cutoff] = []
        weightings = [held_out.weights(mix) for mix in mixes]
        probabilities = held_out.logits.softmax(1)
        answered = torch.zeros_like(familiar)
        right = torch.zeros_like(familiar)
        for taxa in self.ranks:
            confidence, taxon = _likeliest(probabilities, taxa)
            confidence = confidence.masked_fill(~familiar, -torch.inf).masked_fill(answered, torch.inf)
            right = torch.where(answered, right, taxon == taxa[held_out.target])
            self.cutoffs.append(find_cutoff(confidence, right, weightings, held_out.group_numbers(), level))
            answered = confidence >= self.cutoffs[-1].confidence

    def answers(self, logits: Tensor, familiar: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's rank, where 0 is that of the classes and -1 no answer, and its taxon at that rank."""
        probabilities = logits.softmax(1)
        ranks = torch.full((len(logits),), -1)
        answers = ranks.clone()
        for rank, (taxa, cutoff) in enumerate(zip(self.ranks, self.cutoffs, strict=True)):
            confidence, taxon = _likeliest(probabilities, taxa)
            new = familiar & (ranks < 0) & (confidence >= cutoff.confidence)
            ranks[new] = rank
            answers[new] = taxon[new]
        return ranks, answers


def label_cutoff(held_out: HeldOut, given: Tensor, level: float) -> Cutoff:
    """Return the logit from which the ``given`` labels (N, C) of multi-label data have a precision of ``level``."""
    rows, labels = (given & (held_out.target >= 0)).nonzero().T
    right = held_out.target[rows, labels] > 0
    equal = torch.ones(len(rows), dtype=torch.float64)
    return find_cutoff(held_out.logits[rows, labels], right, [equal], held_out.group_numbers()[rows], level)


def _likeliest(probabilities: Tensor, taxa: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's likeliest taxon and its probability, or -∞ where a class that has no taxon is likelier."""
    totals = probabilities.new_zeros(len(probabilities), int(taxa.max()) + 2).index_add_(1, taxa + 1, probabilities)
    confidence, taxon = totals[:, 1:].max(1)
    return confidence.masked_fill(confidence < (probabilities * (taxa < 0)).amax(1), -torch.inf), taxon


class Familiarity:
    """Scores plain logits (N, C) by how far the highest stands out, given how far that class's usually does.

    The softmax would not do: it is as sure of a row whose logits are all low.
    """

    def __init__(self, held_out: HeldOut) -> None:
        heights, classes = _heights(held_out.logits)
        right = (classes == held_out.target).double()
        size = held_out.logits.shape[1]
        totals = classes.bincount(heights * right, minlength=size) + _USUAL_IS_WORTH * heights.mean()
        self._usual = totals / (classes.bincount(right, minlength=size) + _USUAL_IS_WORTH)
        self._floor = lower_quantile(self.scores(held_out.logits), held_out.weights(), _REFUSED)

    def scores(self, logits: Tensor) -> Tensor:
        heights, classes = _heights(logits)
        return heights - _OWN_CLASS * self._usual[classes]

    def admits(self, logits: Tensor) -> Tensor:
        return self.scores(logits) >= self._floor


def are_too_many(unfamiliar: int, total: int) -> bool:
    """Whether clearly more rows are unfamiliar than would be among images like the held-out ones."""
    expected = _REFUSED * total
    return unfamiliar > 1.5 * expected + 2 * math.sqrt(expected)


def _heights(logits: Tensor) -> tuple[Tensor, Tensor]:
    values, classes = logits.topk(2)
    return values[:, 0] - _RUNNER_UP * values[:, 1], classes[:, 0]


def sample_step(num_rows: int) -> int:
    """Of so many rows, every n-th is looked at."""
    return max(1, math.ceil(num_rows / _MOST_ROWS))


def new_clusters(logits: Tensor, held_out: HeldOut, familiarity: Familiarity) -> list[list[int]]:
    """Return sets of rows that have no row in common, the most novel first. Each begins with its centre.

    One row of a class that the model lacks often passes for a known class. Together they show: they are much nearer to
    each other than to any held-out row, and their highest logits are low.
    """
    sample = torch.arange(0, len(logits), sample_step(len(logits)))
    specimens = len((pooled(held_out) or held_out).target)
    rows_per_specimen = max(len(sample), len(held_out.target)) / specimens
    size = round(max(_FEWEST_IN_A_CLUSTER * rows_per_specimen, _LEAST_SHARE * len(sample)))
    if len(sample) < size:
        return []
    novelty, members = _novelty(logits[sample].double(), size, held_out, familiarity)
    if novelty.max() <= _LEAST_NOVELTY:
        return []
    clusters: list[list[int]] = []
    taken: set[int] = set()
    for centre in novelty.argsort(descending=True)[: int((novelty > _LEAST_OF_FURTHER_ONES).sum())].tolist():
        rows = sample[members[centre]].tolist()
        if taken.isdisjoint(rows):
            clusters.append(rows)
            taken.update(rows)
    return clusters


def _novelty(logits: Tensor, size: int, held_out: HeldOut, familiarity: Familiarity) -> tuple[Tensor, Tensor]:
    """Score each row together with its nearest others, and return those too."""
    distances, members = torch.cdist(logits, logits).topk(size, largest=False)
    to_held_out = torch.cat([torch.cdist(part, held_out.logits).amin(1) for part in logits.split(256)])
    isolation = (to_held_out[members].mean(1) / distances[:, 1:].mean(1)).log().nan_to_num(0, 0, 0)
    usual, order = familiarity.scores(held_out.logits).sort()
    shares_below = torch.nn.functional.pad(held_out.weights()[order].cumsum(0), (1, 0)) / held_out.weights().sum()
    ranks = shares_below[torch.searchsorted(usual, familiarity.scores(logits))]
    trust = min(1, (logits.shape[1] - 1) / (_ENOUGH_CLASSES - 1))
    return trust * isolation - ranks[members].mean(1), members
