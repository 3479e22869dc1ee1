"""Scores, together with how far each group of images moves them: a jackknife over groups, in closed form.

A group's influence is its part of the score's sampling error, so the squared influences sum to the score's variance.
Influences are linear: those of a mean or of a difference are the mean or the difference of the influences. An image
without a group is a group of its own. Groups are numbered from 0.
"""

import math
from typing import NamedTuple

import numpy as np

_ENOUGH_PEERS = 5


class ClassScore(NamedTuple):
    """One class's score."""

    value: float
    groups: np.ndarray  # the groups that move it, each once
    influence: np.ndarray  # of each of those
    holders: np.ndarray  # the groups that hold the class's own images, each once
    sizes: np.ndarray  # how many each of those holds


class Estimate(NamedTuple):
    """The mean of some classes' scores."""

    value: float
    influence: np.ndarray  # of every group
    shares: np.ndarray  # every group's share of the mean; they sum to 1
    step: float  # how far the mean moves if the weightiest image turns from right to wrong


def sum_by_group(groups: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """Return the groups that occur, and each column's sums over them."""
    if (groups[1:] > groups[:-1]).all():
        return [groups, *(column.astype(float) for column in columns)]
    present, slot = np.unique(groups, return_inverse=True)
    return [present, *(np.bincount(slot, column) for column in columns)]


def ratio_score(groups: np.ndarray, earned: np.ndarray, possible: np.ndarray, own: np.ndarray) -> ClassScore:
    """Score ``Σ earned / Σ possible``. Each argument has one entry per group; ``own`` counts the class's images."""
    total = possible.sum()
    value = earned.sum() / total
    influence = _corrected((earned - value * possible) / total, possible / total)
    if not own.any():  # a class that is only predicted
        own = possible
    return ClassScore(float(value), groups, influence, groups[own > 0], own[own > 0])


def average_precision_score(scores: np.ndarray, positive: np.ndarray, groups: np.ndarray) -> ClassScore:
    """Score a label that has positives. Each argument has one entry per image in which the label is known."""
    levels = np.sort(scores[positive])
    count = len(levels)
    reached = np.searchsorted(levels, scores, side="right")  # per image: the positives that it is level with or above
    selected = np.bincount(reached, minlength=count + 1)[::-1].cumsum()[::-1][1:]
    hits = count - np.searchsorted(levels, levels)
    precision = hits / selected

    # Taking an image away changes the precision at every positive that it has reached.
    others = np.maximum(selected - 1, 1)
    cost_of_negative = np.append(0, np.cumsum(hits / others - precision))
    gain = precision - (hits - 1) / others
    gain_of_positive = np.append(0, np.cumsum(gain))
    own_level = reached[positive] - 1
    worth = precision[own_level] - gain[own_level] + gain_of_positive[own_level + 1]

    holders, residual, sizes = sum_by_group(groups[positive], worth - worth.mean(), np.ones(count))
    cost = cost_of_negative[reached[~positive]]
    mean_cost = cost.sum() / max(len(cost), 1)
    influence = np.zeros(groups.max() + 1)
    influence += np.bincount(groups[~positive], mean_cost - cost, minlength=len(influence))
    influence[holders] += _corrected(residual, sizes / count)
    return ClassScore(float(precision.mean()), np.arange(len(influence)), influence / count, holders, sizes)


def _corrected(residual: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Undo the shrinking of a residual by the group's own share in the mean that it is measured from."""
    return residual / np.sqrt(np.maximum(1 - share, 1e-12))


class MeanOfClasses:
    """Builds the :class:`Estimate` of a mean one class at a time, in memory of size O(groups + classes)."""

    def __init__(self, num_groups: int) -> None:
        self.values: list[float] = []
        self._influence = np.zeros(num_groups)
        self._shares = np.zeros(num_groups)
        self._step = 0.0
        self._lone: list[tuple[int, float]] = []  # group and score of each class that lies in one group

    def add(self, score: ClassScore) -> None:
        images = score.sizes.sum()
        self.values.append(score.value)
        self._shares[score.holders] += score.sizes / images
        # The images of a group may turn together or alone: this is the geometric mean of the two steps.
        self._step = max(self._step, math.sqrt(score.sizes.max()) / images)
        if len(score.holders) == 1:
            self._lone.append((score.holders[0], score.value))
        else:
            self._influence[score.groups] += score.influence

    def estimate(self) -> Estimate:
        classes = len(self.values)
        mean = float(np.mean(self.values))
        influence = self._influence.copy()
        # A class in one group shows no spread. Its distance from its peers stands in, which errs on the wide side.
        peers = [value for _, value in self._lone]
        if len(peers) < _ENOUGH_PEERS:
            peers = self.values
        centre = np.mean(peers)
        correction = math.sqrt(len(peers) / max(len(peers) - 1, 1))
        for group, value in self._lone:
            influence[group] += correction * (value - centre)
        return Estimate(mean, influence / classes, self._shares / classes, self._step / classes)
