"""Telling images that are unlike every class."""

import math

from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut, lower_quantile

_REFUSED = 0.05  # of the held-out images, with every class counting the same
_RUNNER_UP = 0.3
_OWN_CLASS = 0.5
_USUAL_IS_WORTH = 3  # images of each class


class Familiarity:
    """Scores plain logits (N, C) by how far the highest stands out, given how far that class's usually does.

    The softmax would not do: it is as sure of a row whose logits are all low.

    Attributes:
        held_out_admitted: Which of the held-out rows are familiar enough.
    """

    def __init__(self, held_out: HeldOut) -> None:
        heights, classes = _heights(held_out.logits)
        right = (classes == held_out.target).double()
        size = held_out.logits.shape[1]
        totals = classes.bincount(heights * right, minlength=size) + _USUAL_IS_WORTH * heights.mean()
        self._usual = totals / (classes.bincount(right, minlength=size) + _USUAL_IS_WORTH)
        scores = self.scores(held_out.logits)
        self._floor = lower_quantile(scores, held_out.weights(), _REFUSED)
        self.held_out_admitted = scores >= self._floor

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
