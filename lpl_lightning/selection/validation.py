"""How good the labels so far are: the cross-validated score as they grew, and the doubtful ones among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from lpl_lightning.functional.folds import assign_folds, copies_as_groups, counts_of
from lpl_lightning.functional.targets import UNKNOWN
from lpl_lightning.metrics.average_precision import average_precision
from lpl_lightning.selection.quick_head import QuickHead
from lpl_lightning.selection.review import review_labels

_FOLDS = 5
_FEWEST_LABELS = 20
_STAGES = 4


class Doubt(NamedTuple):
    """A label to check. In multi-label data it is either one too many (``given``) or missing (``suggested``)."""

    row: int
    given: int | None
    suggested: int | None


class Validation(NamedTuple):
    """The findings. With too few labels there are none.

    Attributes:
        curve: Numbers of labels, each with the balanced accuracy or mAP in percent that the first so many give. All are
            scored on the same images, so a class that was found late counts as missed at the earlier points.
        num_classes: How many classes are scored: those that have images in two folds.
        doubts: The most doubtful first.
    """

    curve: list[tuple[int, float]]
    num_classes: int
    doubts: list[Doubt]


def validate(rows: Tensor, target: Tensor, labelled: Tensor, groups: Tensor | None) -> Validation:
    """Cross-validate a quick head on the ``labelled`` places of a pool, given in the order of their labelling."""
    rows, target = rows[labelled], target[labelled]
    if len(labelled) < _FEWEST_LABELS or not target.numel():
        return Validation([], 0, [])
    num_classes = target.shape[1] if target.ndim == 2 else int(target.max()) + 1
    folds = assign_folds(target, copies_as_groups(rows) if groups is None else groups[labelled], _FOLDS, seed=0)
    counts_by_fold = torch.stack([counts_of(target[folds == fold], num_classes) for fold in range(_FOLDS)])
    scored = (counts_by_fold > 0).sum(0) > 1
    if scored.sum() < 2:
        return Validation([], 0, [])
    curve = []
    for stage in range(1, _STAGES + 1):
        size = len(rows) * stage // _STAGES
        logits = _out_of_fold(rows, target, folds, size, num_classes)
        curve.append((size, _score(logits, target, scored)))
    return Validation(curve, int(scored.sum()), _doubts(logits, target, scored, labelled))


def _out_of_fold(rows: Tensor, target: Tensor, folds: Tensor, size: int, num_classes: int) -> Tensor:
    """Return each image's logits from a head that is fitted on the other folds' share of the first ``size``."""
    logits = torch.zeros(len(rows), num_classes)
    for fold in range(_FOLDS):
        train = folds[:size] != fold
        head = QuickHead(rows[:size][train], target[:size][train], num_classes)
        logits[folds == fold] = head(rows[folds == fold])
    return logits


def _score(logits: Tensor, target: Tensor, scored: Tensor) -> float:
    if target.ndim == 1:
        hits = target[logits.argmax(1) == target].bincount(minlength=len(scored))
        per_class = (hits / target.bincount())[scored].tolist()
    else:
        per_class = [average_precision(logits[:, label], target[:, label] > 0) for label in scored.nonzero()[:, 0]]
    return 100 * sum(per_class) / len(per_class)


def _doubts(logits: Tensor, target: Tensor, scored: Tensor, labelled: Tensor) -> list[Doubt]:
    """Keep the surprising labels that the head is against. It knows nothing of the classes that are not scored."""
    if target.ndim == 1:
        known = scored[target]
        logits, target, labelled = logits[known], target[known], labelled[known]
    else:
        target = target.masked_fill(~scored, UNKNOWN)
    review = review_labels(logits, target)
    doubts = []
    for row, given, suggested in torch.stack([review.rows, review.given, review.suggested], 1)[
        review.doubt > 0
    ].tolist():
        for_given = logits[row, given] if given >= 0 else 0
        for_suggested = logits[row, suggested] if suggested >= 0 else 0
        if for_suggested > for_given:
            doubts.append(
                Doubt(int(labelled[row]), given if given >= 0 else None, suggested if suggested >= 0 else None)
            )
    return doubts
