"""Ranking training images by how doubtful their labels are, from out-of-fold logits.

A model is less sure of rare classes, so a plain ranking by the given label's probability fills up with their correct
images. Here a label's surprise is measured from the level that few of the *correct* labels exceed, among classes of
like frequency. That level cannot be read off the data, since wrong labels gather in the same place, and in rare classes
they can be a third of all. But a wrong label looks like a label put on some other image, which shows how many there are
and lets them be subtracted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.functional.folds import assign_folds, copies_as_groups, counts_of
from lpl_lightning.functional.targets import UNKNOWN
from lpl_lightning.metrics import Scores
from lpl_lightning.selection.quick_head import QuickHead

_USUAL_SHARE = 0.95  # of the correct labels have a doubt below zero
_IMAGES_ABOVE = 50  # fewer do not settle a quantile, so small bands are aligned at a lower one
_LOWEST_SHARE = 0.75
_DEEP_SHARE = 0.7  # of the wrong labels are so surprising that hardly any correct one is among them
_BAND_IMAGES = 200  # the least that a band of like frequency holds
_BAND_RATIO = 3  # and the least span of its counts
_MOST_CELLS = 4_000_000
_FOLDS = 5
_FEWEST_LABELS = 20
_STAGES = 4


@dataclass(frozen=True)
class LabelReview:
    """One entry per image, the most doubtful first.

    Attributes:
        rows: The image's row in the logits.
        doubt: In nats. Above 0, the label is more surprising than 95% of the correct ones, frequency aside.
        given: The class in doubt, or -1 where a multi-label image seems to lack a label.
        suggested: The likeliest other class, or the label that seems to be missing, or -1 where one seems too many.
    """

    rows: Tensor
    doubt: Tensor
    given: Tensor
    suggested: Tensor

    def disputed(self, logits: Tensor) -> Tensor:
        """Mark the doubtful entries on which the model is against the label. Even clean data has surprising ones."""
        given, suggested = (logits[self.rows, own].masked_fill(own < 0, 0) for own in (self.given, self.suggested))
        return (self.doubt > 0) & (suggested > given)


def review_labels(logits: Tensor, target: Tensor) -> LabelReview:
    """Rank all images. ``target`` holds class indices (N,), or labels (N, C) with -1 where unknown."""
    logits = logits.detach().float().cpu()
    target = target.cpu()
    if target.ndim == 1:
        doubt, given, suggested = _doubt_classes(logits, target)
    else:
        doubt, given, suggested = _doubt_labels(logits, target)
    rows = doubt.argsort(descending=True, stable=True)
    rows = rows[doubt[rows] > -torch.inf]  # an image of which nothing is known
    return LabelReview(rows, doubt[rows], given[rows], suggested[rows])


def _doubt_classes(logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    num_classes = logits.shape[1]
    totals = logits.logsumexp(1, keepdim=True)
    surprise = (totals - logits.gather(1, target[:, None])).squeeze(1)
    sample = _evenly_spaced(len(target), num_classes)
    if_wrong = totals[sample] - logits[sample]
    is_other = target[sample, None] != torch.arange(num_classes)
    levels = _usual_levels(surprise, target, if_wrong, is_other)
    likeliest, runner_up = logits.topk(2, dim=1).indices.unbind(1)
    return surprise - levels[target], target, torch.where(likeliest == target, runner_up, likeliest)


def _doubt_labels(logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A label that is absent is in doubt once it is likely, and likelier than in half of the images that have it."""
    present = target > 0
    absent = target == 0
    images, labels = present.nonzero(as_tuple=True)
    sample = _evenly_spaced(*logits.shape)
    levels = _usual_levels(-logits[images, labels], labels, -logits[sample], absent[sample])
    typical = logits.masked_fill(~present, torch.nan).nanmedian(0).values.nan_to_num(0).clamp_min(0)
    cells = torch.where(present, -logits - levels, logits - typical)
    doubt, label = cells.masked_fill(~(present | absent), -torch.inf).max(1)
    has_label = present.gather(1, label[:, None]).squeeze(1)
    return doubt, label.masked_fill(~has_label, -1), label.masked_fill(has_label, -1)


def _evenly_spaced(num_images: int, num_classes: int) -> Tensor:
    size = min(num_images, max(1, _MOST_CELLS // num_classes))
    return torch.arange(size) * num_images // size


def _usual_levels(surprise: Tensor, classes: Tensor, if_wrong: Tensor, is_other: Tensor) -> Tensor:
    """Return, per class, the surprise that correct labels seldom exceed.

    Args:
        surprise: Of each given label.
        classes: The class of each given label.
        if_wrong: For some images, the surprise that each class would be as their label. Shape (M, C).
        is_other: Where that label would be wrong.
    """
    counts = classes.bincount(minlength=if_wrong.shape[1])
    log_counts = counts.clamp_min(1).log()
    centres = []
    levels = []
    bands = _bands(counts)
    smallest = min((int(counts[band].sum()) for band in bands), default=1)
    share = min(max(1 - _IMAGES_ABOVE / smallest, _LOWEST_SHARE), _USUAL_SHARE)
    for band in bands:
        inside = band[classes]
        centres.append(float(log_counts[classes[inside]].mean()))
        wrong = if_wrong[:, band][is_other[:, band]]
        levels.append(_level_of_correct(surprise[inside].sort().values, wrong.sort().values, share))
    if not levels:
        return torch.zeros(len(counts))
    aligned = torch.from_numpy(np.interp(log_counts.numpy(), centres, levels)).float()
    given = (surprise - aligned[classes]).sort().values
    wrong = (if_wrong - aligned)[is_other].sort().values
    return aligned + _level_of_correct(given, wrong, _USUAL_SHARE)


def _bands(counts: Tensor) -> list[Tensor]:
    """Divide the classes that have images into masks of like frequency, the rarest first."""
    bands = []
    left = counts > 0
    while left.any():
        sizes = counts[left].sort().values
        enough = int(torch.searchsorted(sizes.cumsum(0), _BAND_IMAGES).clamp_max(len(sizes) - 1))
        band = left & (counts <= max(sizes[enough], _BAND_RATIO * sizes[0]))
        if counts[left & ~band].sum() < _BAND_IMAGES:
            band = left
        bands.append(band)
        left = left & ~band
    return bands


def _level_of_correct(given: Tensor, wrong: Tensor, share: float) -> float:
    """Return that quantile of the sorted ``given``, less the part of it that is spread like ``wrong``."""
    if not len(wrong):
        return float(given[int(share * (len(given) - 1))])
    deep = wrong[int((1 - _DEEP_SHARE) * len(wrong))]
    num_wrong = min(int((given >= deep).sum()) / _DEEP_SHARE, len(given) / 2)
    wrong_below = num_wrong * torch.searchsorted(wrong, given) / len(wrong)
    correct_below = torch.arange(1, len(given) + 1) - wrong_below
    reached = correct_below >= share * (len(given) - num_wrong)
    return float(given[reached][0])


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
    per_class = Scores(logits, target, unknown=True).per_class["average_precision" if target.ndim == 2 else "recall"]
    return 100 * float(np.array(per_class)[scored.numpy(), 0].mean())


def _doubts(logits: Tensor, target: Tensor, scored: Tensor, labelled: Tensor) -> list[Doubt]:
    """Keep the surprising labels that the head is against. It knows nothing of the classes that are not scored."""
    if target.ndim == 1:
        known = scored[target]
        logits, target, labelled = logits[known], target[known], labelled[known]
    else:
        target = target.masked_fill(~scored, UNKNOWN)
    review = review_labels(logits, target)
    entries = torch.stack([labelled[review.rows], review.given, review.suggested], 1)[review.disputed(logits)]
    return [Doubt(row, *(None if index < 0 else index for index in classes)) for row, *classes in entries.tolist()]
