"""Telling images that are unlike every class."""

import math

from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut, lower_quantile

_REFUSED = 0.05  # of the held-out images, with every class counting the same


class Familiarity:
    """Scores plain logits (N, C) by how much they are like those of some class.

    Attributes:
        held_out_admitted: Which of the held-out rows are familiar enough.
    """

    def __init__(self, held_out: HeldOut) -> None:
        scores = self.scores(held_out.logits)
        self._floor = lower_quantile(scores, held_out.weights(), _REFUSED)
        self.held_out_admitted = scores >= self._floor

    def scores(self, logits: Tensor) -> Tensor:
        return logits.amax(1)

    def admits(self, logits: Tensor) -> Tensor:
        return self.scores(logits) >= self._floor


def are_too_many(unfamiliar: int, total: int) -> bool:
    """Whether clearly more rows are unfamiliar than would be among images like the held-out ones."""
    expected = _REFUSED * total
    return unfamiliar > 1.5 * expected + 2 * math.sqrt(expected)
