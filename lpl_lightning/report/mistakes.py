"""Where a model goes wrong: the classes that it confuses, and the mistakes of which it is surest."""

from collections import Counter
from collections.abc import Mapping
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lpl_lightning.report.outcomes import Outcomes

NO_CLASS = -1
MOST_CANDIDATES = 500  # from which a gallery takes varied ones
_MOST_OF_ONE_MISTAKE = 3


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


def count_confusions(outcomes: Outcomes) -> np.ndarray:
    """Return rows of true class, predicted class and images, the commonest first.

    Two labels are confused in an image where one is missed and the other wrongly given.
    """
    if outcomes.multilabel:
        missed, added = _wrong_cells(outcomes)
        table = (_sparse(missed).T @ _sparse(added)).tocoo()
        pairs = np.stack([table.row, table.col], axis=1)
        counts = table.data
    else:
        both = torch.stack([outcomes.target, outcomes.said], dim=1)
        pairs, counts = np.unique(both[_is_wrong(outcomes)].numpy(), axis=0, return_counts=True)
    order = np.lexsort((pairs[:, 1], pairs[:, 0], -counts))
    return np.column_stack([pairs[order], counts[order]])


def commonest_confusions(confusions: np.ndarray, num_classes: int) -> list[list[int] | None]:
    """Return, for each class, what it is most often taken for, and in how many images."""
    commonest: list[list[int] | None] = [None] * num_classes
    for given, said, images in confusions[np.unique(confusions[:, 0], return_index=True)[1]].tolist():
        commonest[given] = [said, images]
    return commonest


def images_of_pair(outcomes: Outcomes, given: int, said: int) -> list[Finding]:
    """Return the images in which ``given`` is taken for ``said``, the surest first."""
    if outcomes.multilabel:
        missed, added = _wrong_cells(outcomes, [given, said])
        rows = missed[:, 0] & added[:, 1]
        probabilities = outcomes.said[rows, said].sigmoid()
    else:
        rows = (outcomes.target == given) & (outcomes.said == said)
        probabilities = outcomes.confidence[rows]
    found = zip(outcomes.images[rows].tolist(), probabilities.tolist(), strict=True)
    findings = [Finding(image, given, said, probability) for image, probability in found]
    return sorted(findings, key=lambda finding: -finding.probability)


def surest_mistakes(outcomes: Outcomes, most: int) -> list[Finding]:
    if outcomes.multilabel:
        return _surest_wrong_labels(outcomes, most)
    wrong = outcomes.take(_is_wrong(outcomes))
    surest = wrong.take(wrong.confidence.argsort(descending=True, stable=True)[:most])
    return [Finding(*row) for row in zip(*(column.tolist() for column in surest.columns()), strict=True)]


def varied(findings: list[Finding], kin: Mapping[int, int], most: int) -> list[Finding]:
    """Return the first findings, but one of each kin, and no more than three of one mistake while there are others.

    ``kin`` gives each image an id that it shares with its group or its look-alikes.
    """
    firsts: dict[tuple[int, int, int], Finding] = {}
    for finding in findings:
        firsts.setdefault((kin[finding.image], finding.given, finding.said), finding)
    distinct = list(firsts.values())
    seen: Counter[tuple[int, int]] = Counter()
    is_surplus = []
    for finding in distinct:
        seen[finding.given, finding.said] += 1
        is_surplus.append(seen[finding.given, finding.said] > _MOST_OF_ONE_MISTAKE)
    places = np.argsort(is_surplus, kind="stable")[:most]
    return [distinct[place] for place in np.sort(places)]


def _surest_wrong_labels(outcomes: Outcomes, most: int) -> list[Finding]:
    """Wrongly given and missed labels take turns, since their logits are not on one scale."""
    missed, added = _wrong_cells(outcomes)
    images = outcomes.images.tolist()
    extra = []
    for row, label in _highest_cells(outcomes.said, added, most):
        extra.append(Finding(images[row], NO_CLASS, label, float(outcomes.said[row, label].sigmoid())))
    lacking = []
    for row, label in _highest_cells(-outcomes.said, missed, most):
        lacking.append(Finding(images[row], label, NO_CLASS, float(outcomes.said[row, label].sigmoid())))
    in_turn = chain.from_iterable(zip_longest(extra, lacking))
    return [finding for finding in in_turn if finding is not None][:most]


def _highest_cells(values: Tensor, among: Tensor, most: int) -> list[tuple[int, int]]:
    """Return rows and columns, with no row twice."""
    highest, columns = values.masked_fill(~among, -torch.inf).max(1)
    rows = highest.argsort(descending=True, stable=True)[:most]
    return [(row, int(columns[row])) for row in rows.tolist() if among[row].any()]


def _is_wrong(outcomes: Outcomes) -> Tensor:
    return (outcomes.target >= 0) & (outcomes.said != outcomes.target)


def _wrong_cells(outcomes: Outcomes, labels: list[int] | None = None) -> tuple[Tensor, Tensor]:
    """Return the labels that are missed, and those that are wrongly given."""
    assert outcomes.given is not None
    columns = slice(None) if labels is None else labels
    given = outcomes.given[:, columns]
    target = outcomes.target[:, columns]
    return (target == 1) & ~given, (target == 0) & given


def _sparse(cells: Tensor) -> sparse.csr_array:
    return sparse.csr_array(cells.numpy()).astype(np.int64)
