"""One model's scores on a set of images, with intervals, and the paired difference of two methods."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.functional import frequency_groups
from lpl_lightning.functional.targets import UNKNOWN, Counts, as_array, as_counts, check_indices
from lpl_lightning.metrics.counters import BAD_CELLS, NAN_LOGITS, Thresholds, threshold_logits
from lpl_lightning.metrics.influence import (
    ClassScore,
    Estimate,
    MeanOfClasses,
    average_precision_score,
    ratio_score,
    sum_by_group,
)
from lpl_lightning.metrics.intervals import (
    UNDEFINED,
    Difference,
    Interval,
    difference_interval,
    f1_interval,
    mean_interval,
    proportion_interval,
)
from lpl_lightning.utilities.messages import LPLError, check_choice

Values = Tensor | np.ndarray | Sequence[Any]


class Pairing(NamedTuple):
    """All that a paired difference needs of one score. Its size does not depend on the number of classes."""

    estimate: Estimate
    checksum: int  # of the images: their groups and their labels
    grouped: bool


class Scores:
    """One model's scores on a set of images, as fractions, each with a 95% interval.

    An interval is for the mean score over test sets like this one. Nothing is drawn at random, and the logits are not
    kept.

    Args:
        logits: Shape (N, C). For single-label data the predicted class indices (N,) will do.
        target: Class indices (N,), where -100 leaves a row out, or 0/1 labels (N, C).
        groups: One id per image, such as its patient or site. Images of one group are not taken as independent.
        class_counts: Training images per class. They add the scores of the frequency groups.
        thresholds: A label is predicted from this probability on. One number, or one per label.
        unknown: Leave out the multi-label cells whose target is -1 or NaN.

    Attributes:
        headline: ``top1`` and ``balanced_top1``, or ``map``; ``macro_f1`` and ``micro_f1``; and ``top1_few``,
            ``map_tail`` and the like. A score that has no class to go by is left out.
        per_class: ``precision``, ``recall``, ``f1`` and, for multi-label data, ``average_precision``: a list each,
            with NaN for 0/0.
        support: Images per class.

    Example:
        >>> scores = Scores([0, 0, 0, 1, 0], [0, 0, 0, 1, 1])
        >>> scores.headline["balanced_top1"].value
        0.75
        >>> [round(end, 2) for end in scores.per_class["recall"][0]]
        [1.0, 0.44, 1.0]
    """

    def __init__(
        self,
        logits: Values,
        target: Values,
        *,
        groups: Values | None = None,
        class_counts: Counts | None = None,
        thresholds: Thresholds = 0.5,
        unknown: bool = False,
    ) -> None:
        logits, target = _aligned(as_array(logits), as_array(target))
        self.multilabel = target.ndim == 2
        self.per_class: dict[str, list[Interval]] = defaultdict(list)
        self.support: list[int] = []
        self.headline: dict[str, Interval] = {}
        self._groups = _numbered(groups, len(target))
        self._num_groups = int(self._groups.max()) + 1
        self._grouped = self._num_groups < len(target)
        self._checksum = zlib.crc32(self._groups.tobytes())  # of the images: their groups and their labels
        self._means: dict[str, MeanOfClasses] = defaultdict(partial(MeanOfClasses, self._num_groups))
        # Per group: the cells that are positive and predicted, and those that are positive or predicted.
        self._hits = np.zeros(self._num_groups)
        self._union = np.zeros(self._num_groups)
        if self.multilabel:
            self._score_labels(logits, target, class_counts, thresholds, unknown)
        else:
            self._score_classes(logits, target, class_counts)
        self.per_class = dict(self.per_class)
        self._estimates = {name: mean.estimate() for name, mean in self._means.items()}
        self._means.clear()
        for name, estimate in self._estimates.items():
            self.headline.setdefault(name, mean_interval(estimate, grouped=self._grouped))

    def _score_classes(self, logits: np.ndarray, target: np.ndarray, class_counts: Counts | None) -> None:
        chosen, num_classes = _predictions(logits, target, class_counts)
        bands = _bands(class_counts, num_classes, multilabel=False)
        own_rows = _rows_by_class(target, num_classes)
        chosen_rows = _rows_by_class(np.where(target < 0, target, chosen), num_classes)
        for index in range(num_classes):
            rows = np.union1d(own_rows[index], chosen_rows[index])
            recall = self._add_decisions(rows, target[rows] == index, chosen[rows] == index)
            if recall is not None:
                self._add("balanced_top1", recall)
                self._add(bands[index], recall)
        images = np.bincount(self._groups[target >= 0], minlength=self._num_groups)
        if images.any():
            for name in ("top1", "micro_f1"):
                self._add_ratio(name, self._hits, images)
                self.headline[name] = proportion_interval(self._hits, images)

    def _score_labels(
        self, logits: np.ndarray, target: np.ndarray, class_counts: Counts | None, thresholds: Thresholds, unknown: bool
    ) -> None:
        num_labels = target.shape[1]
        bands = _bands(class_counts, num_labels, multilabel=True)
        lowest_logits = threshold_logits(thresholds, num_labels).numpy()
        for index in range(num_labels):
            cells = target[:, index].astype(np.float32)
            known = _known_rows(cells, unknown)
            scores = logits[:, index][known]
            positive = cells[known] == 1
            predicted = scores >= lowest_logits[index]
            either = positive | predicted
            self._add_decisions(known[either], positive[either], predicted[either])
            interval = UNDEFINED
            if positive.any():
                score = average_precision_score(scores, positive, self._groups[known])
                self._add("map", score)
                self._add(bands[index], score)
                interval = self._interval_of_one(score)
            self.per_class["average_precision"].append(interval)
        if self._union.any():
            self._add_ratio("micro_f1", 2 * self._hits, self._hits + self._union)
            self.headline["micro_f1"] = f1_interval(self._hits, self._union)

    def _add_decisions(self, rows: np.ndarray, positive: np.ndarray, predicted: np.ndarray) -> ClassScore | None:
        """Score the next class from the images that have it or are said to. Return its recall, if it has images."""
        self._checksum = zlib.crc32(np.append(rows[positive], -1).tobytes(), self._checksum)
        groups, own, said, hits = sum_by_group(self._groups[rows], positive, predicted, positive & predicted)
        union = own + said - hits
        self.support.append(int(own.sum()))
        self.per_class["precision"].append(proportion_interval(hits, said))
        self.per_class["recall"].append(proportion_interval(hits, own))
        self.per_class["f1"].append(f1_interval(hits, union))
        self._hits[groups] += hits
        self._union[groups] += union
        if len(rows):
            self._add("macro_f1", ratio_score(groups, 2 * hits, own + said, own))
        if not own.any():
            return None
        return ratio_score(groups, hits, own, own)

    def _add(self, name: str | None, score: ClassScore) -> None:
        if name is not None:
            self._means[name].add(score)

    def _add_ratio(self, name: str, earned: np.ndarray, possible: np.ndarray) -> None:
        self._add(name, ratio_score(np.arange(self._num_groups), earned, possible, possible))

    def _interval_of_one(self, score: ClassScore) -> Interval:
        alone = MeanOfClasses(self._num_groups)
        alone.add(score)
        return mean_interval(alone.estimate(), grouped=self._grouped)


def paired_difference(
    first: Scores | Sequence[Scores], second: Scores | Sequence[Scores], *, score: str | None = None
) -> Difference:
    """Return the first method's score minus the second's, with a 95% interval that pairs them image by image.

    Args:
        first: A method's scores, or a list with one entry per seed. With several seeds the interval also covers the
            luck of training; with one it is about that one model.
        second: Another method's, on the same images in the same order. The numbers of seeds may differ.
        score: A key of ``Scores.headline``. The default is ``balanced_top1``, or ``map`` for multi-label data.

    Example:
        >>> target = [0, 1] * 20
        >>> gain = paired_difference(Scores(target, target), Scores([0] * 40, target))
        >>> gain.value, gain.tie
        (0.5, False)
    """
    first_runs = _as_runs(first)
    second_runs = _as_runs(second)
    if score is None:
        score = "map" if first_runs[0].multilabel else "balanced_top1"
    return difference_of(
        [pairing_of(run, score) for run in first_runs], [pairing_of(run, score) for run in second_runs]
    )


def pairing_of(scores: Scores, name: str) -> Pairing:
    check_choice("score", name, *scores.headline)
    return Pairing(scores._estimates[name], scores._checksum, scores._grouped)


def difference_of(first: Sequence[Pairing], second: Sequence[Pairing]) -> Difference:
    """Do the work of :func:`paired_difference`, on what may have been stored."""
    if len({run.checksum for run in (*first, *second)}) > 1:
        raise LPLError("A paired difference needs the same images, labels and groups, in the same order.")
    first_estimates = [run.estimate for run in first]
    second_estimates = [run.estimate for run in second]
    return difference_interval(first_estimates, second_estimates, grouped=first[0].grouped)


def _as_runs(method: Scores | Sequence[Scores]) -> list[Scores]:
    if isinstance(method, Scores):
        return [method]
    if not len(method) or not all(isinstance(run, Scores) for run in method):
        raise LPLError("Give each method as Scores(logits, target), or as a list of those with one entry per seed.")
    return list(method)


def _aligned(logits: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return logits with targets (N, C), or logits or predicted classes with int64 class indices (N,)."""
    found = f"logits {logits.shape} and a {target.dtype} target {target.shape}"
    if logits.ndim not in (1, 2) or target.ndim not in (1, 2) or len(logits) != len(target) or not logits.size:
        raise LPLError(f"Scores need logits (N, C) and a target (N,) or (N, C) of at least one image, not {found}.")
    if np.isnan(logits.min()):
        raise LPLError(NAN_LOGITS)
    if logits.ndim == 1 and logits.dtype.kind == "f":  # one logit, as opposed to predicted classes
        logits = logits[:, None]
    if logits.shape[1:] == (1,) and target.ndim == 1:
        target = target[:, None]
    if logits.ndim == 2 and target.shape == logits.shape:
        return logits, target
    if target.size != len(target) or target.dtype.kind not in "iub":
        raise LPLError(f"Scores need integer class indices, or 0/1 labels of the logits' shape, not {found}.")
    return logits, target.reshape(-1).astype(np.int64)


def _numbered(groups: Values | None, images: int) -> np.ndarray:
    if groups is None:
        return np.arange(images)
    ids = as_array(groups)
    if ids.shape != (images,):
        raise LPLError(f"groups must hold one id for each of the {images} images, but has the shape {ids.shape}.")
    return np.unique(ids, return_inverse=True)[1]


def _predictions(logits: np.ndarray, target: np.ndarray, class_counts: Counts | None) -> tuple[np.ndarray, int]:
    """Return each image's predicted class and the number of classes, having checked the class indices."""
    if logits.ndim == 2:
        chosen = logits.argmax(1)
        num_classes = logits.shape[1]
    else:
        chosen = logits.astype(np.int64)
        num_classes = int(max(chosen.max(), target.max())) + 1
        if class_counts is not None:
            num_classes = len(class_counts)
    check_indices(torch.from_numpy(np.append(target, chosen)), num_classes)
    return chosen, num_classes


def _rows_by_class(indices: np.ndarray, num_classes: int) -> list[np.ndarray]:
    order = np.argsort(indices, kind="stable")
    starts = np.searchsorted(indices[order], np.arange(num_classes))
    return np.split(order, starts)[1:]  # the first piece holds the rows that are left out


def _known_rows(cells: np.ndarray, unknown: bool) -> np.ndarray:
    known = (cells == 0) | (cells == 1)
    others = cells[~known]
    if unknown:
        others = others[(others != UNKNOWN) & ~np.isnan(others)]
    if len(others):
        raise LPLError(BAD_CELLS)
    return np.flatnonzero(known)


def _bands(class_counts: Counts | None, num_classes: int, *, multilabel: bool) -> list[str | None]:
    """Name, for each class, the score of its frequency group."""
    names: list[str | None] = [None] * num_classes
    if class_counts is None:
        return names
    counts = as_counts(class_counts)
    if len(counts) != num_classes:
        raise LPLError(f"class_counts has {len(counts)} classes, but the logits have {num_classes}.")
    prefix = "map" if multilabel else "top1"
    for band, members in frequency_groups(counts, multilabel=multilabel).items():
        for index in members.nonzero().flatten().tolist():
            names[index] = f"{prefix}_{band}"
    return names
