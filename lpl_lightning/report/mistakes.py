"""Where a model goes wrong: the classes that it confuses, and the mistakes of which it is surest."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lpl_lightning.metrics.f1 import Thresholds, threshold_logits
from lpl_lightning.report.outcomes import Outcomes

NO_CLASS = -1


class Finding(NamedTuple):
    """An image on which the model and the data disagree.

    Attributes:
        image: Its position in the split.
        given: Its class or, in multi-label data, a label that the model misses, or else -1.
        said: The model's class, or a label that only the model gives, or else -1.
        probability: The model's, of ``said`` or, without one, of ``given``.
    """

    image: int
    given: int
    said: int
    probability: float


def confused_pairs(outcomes: Outcomes, thresholds: Thresholds, most: int) -> list[list[int]]:
    """Return rows of true class, predicted class and images, the commonest first.

    Two labels are confused in an image where one is missed and the other wrongly given.
    """
    if outcomes.multilabel:
        missed, added = _wrong_cells(outcomes, thresholds)
        table = (_sparse(missed).T @ _sparse(added)).tocoo()
        pairs = np.stack([table.row, table.col], axis=1)
        counts = table.data
    else:
        both = torch.stack([outcomes.target, outcomes.said], dim=1)
        pairs, counts = np.unique(both[_is_wrong(outcomes)].numpy(), axis=0, return_counts=True)
    order = np.lexsort((pairs[:, 1], pairs[:, 0], -counts))[:most]
    return np.column_stack([pairs[order], counts[order]]).tolist()


def surest_mistakes(outcomes: Outcomes, thresholds: Thresholds, most: int) -> list[Finding]:
    if outcomes.multilabel:
        return _surest_wrong_labels(outcomes, thresholds, most)
    wrong = outcomes.take(_is_wrong(outcomes))
    surest = wrong.take(wrong.confidence.argsort(descending=True, stable=True)[:most])
    return [Finding(*row) for row in zip(*(column.tolist() for column in surest.columns()), strict=True)]


def _surest_wrong_labels(outcomes: Outcomes, thresholds: Thresholds, most: int) -> list[Finding]:
    """Wrongly given and missed labels get half of the places each, since their logits are not on one scale."""
    missed, added = _wrong_cells(outcomes, thresholds)
    probabilities = outcomes.said.sigmoid()
    images = outcomes.images.tolist()
    findings = []
    for row, label in _highest_cells(outcomes.said, added, most // 2):
        findings.append(Finding(images[row], NO_CLASS, label, float(probabilities[row, label])))
    for row, label in _highest_cells(-outcomes.said, missed, most - len(findings)):
        findings.append(Finding(images[row], label, NO_CLASS, float(probabilities[row, label])))
    return findings


def _highest_cells(values: Tensor, among: Tensor, most: int) -> list[tuple[int, int]]:
    """Return rows and columns, with no row twice."""
    highest, columns = values.masked_fill(~among, -torch.inf).max(1)
    rows = highest.argsort(descending=True, stable=True)[:most]
    return [(row, int(columns[row])) for row in rows.tolist() if among[row].any()]


def _is_wrong(outcomes: Outcomes) -> Tensor:
    return (outcomes.target >= 0) & (outcomes.said != outcomes.target)


def _wrong_cells(outcomes: Outcomes, thresholds: Thresholds) -> tuple[Tensor, Tensor]:
    """Return the labels that are missed, and those that are wrongly given."""
    predicted = outcomes.said >= threshold_logits(thresholds, outcomes.said.shape[1])
    return (outcomes.target == 1) & ~predicted, (outcomes.target == 0) & predicted


def _sparse(cells: Tensor) -> sparse.csr_array:
    return sparse.csr_array(cells.numpy()).astype(np.int64)
