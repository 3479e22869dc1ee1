"""From one split's outcomes to its entry in ``details.json``, its file of per-image results, and ``review.csv``."""

import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.checking import identical_files
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.decisions.held_out import HeldOut, pooled
from lpl_lightning.features.cache import image_keys
from lpl_lightning.functional.folds import join_copies, places_in_class
from lpl_lightning.metrics.counters import Thresholds
from lpl_lightning.metrics.scores import Scores, pairing_of
from lpl_lightning.runs.outcomes import (
    MOST_CANDIDATES,
    MOST_EXAMPLES,
    NO_CLASS,
    Finding,
    Outcomes,
    commonest_confusions,
    count_confusions,
    example_of,
    images_of_pair,
    surest_mistakes,
    varied,
)
from lpl_lightning.runs.results import REVIEW, ExamplesByKind, ImageResults, write_image_results
from lpl_lightning.selection.review import review_labels
from lpl_lightning.tuning.search import OutOfFold
from lpl_lightning.utilities import files

_MOST_PAIRS = 12
_WEAKEST_CLASSES = 5  # each gets its commonest confusion shown
_IMAGES_PER_PAIR = 6
_EXAMPLES_PER_CLASS = 3
_SAME_SCORE = 1e-3
_MANY_COPIES = 0.02  # of the images; fewer change no interval
_HEADER = ("rank", "path", "label", "label_probability", "suggested", "suggested_probability", "doubt")


def record_split(
    folder: files.Location,
    stage: str,
    outcomes: Outcomes,
    *,
    split: Split | None,
    class_counts: list[int],
    thresholds: Thresholds,
    logged: Mapping[str, float],
    groups: np.ndarray | None = None,
    related: np.ndarray | None = None,
    training: Split | None = None,
    doubtful: Sequence[Finding] = (),
    look_alikes: Sequence[Finding] = (),
) -> dict[str, Any]:
    """Write the per-image results, and return the details.

    Args:
        folder: The run's.
        stage: ``cv``, ``val`` or ``test``.
        outcomes: Of the scored images.
        split: Where they are from, if that is known.
        class_counts: Training images per class.
        thresholds: Of multi-label predictions, unless the outcomes say which labels are given. None is 0.5.
        logged: The model's own scores. One that it computes in another way gets no interval.
        groups: One id per outcome. None takes the split's, and joins identical files.
        related: One id per outcome, which look-alikes share. None takes the groups.
        training: Where examples of the classes are taken from. None takes ``split``.
        doubtful: Images whose labels are in doubt.
        look_alikes: Pairs of images, one after the other.
    """
    images = outcomes.images.numpy()
    given_groups = None if split is None or split.groups is None else split.groups[images]
    if groups is None:
        groups = _independent_units(split, images, given_groups)
    options: dict[str, Any] = {"groups": groups, "class_counts": class_counts, "unknown": True}
    scores = Scores(outcomes.said, outcomes.target, thresholds=thresholds, **options)
    headline, per_class = scores.headline, scores.per_class
    if outcomes.given is not None:
        decided = Scores(outcomes.given.float() - 0.5, outcomes.target, **options)
        headline = decided.headline | {name: value for name, value in headline.items() if name.startswith("map")}
        per_class = decided.per_class | {"average_precision": per_class["average_precision"]}
    outcomes = outcomes.decided(thresholds)
    intervals = {
        name: list(interval)
        for name, interval in headline.items()
        if abs(logged.get(name, interval.value) - interval.value) < _SAME_SCORE
    }

    confusions = count_confusions(outcomes)
    taken_for = commonest_confusions(confusions, len(scores.support))
    recalls = np.array(per_class["average_precision" if outcomes.multilabel else "recall"])[:, 0]
    weakest = np.lexsort((-np.array(scores.support), recalls))[:_WEAKEST_CLASSES].tolist()
    pairs = confusions[:_MOST_PAIRS].tolist()
    pairs += [[index, *rival] for index in weakest if (rival := taken_for[index]) and [index, *rival] not in pairs]
    related = next(ids for ids in (related, groups, images) if ids is not None)
    findings = _findings(outcomes, pairs, list(doubtful), related) | {"look_alikes": list(look_alikes)}
    compared = "map" if outcomes.multilabel else "balanced_top1"
    pairing = pairing_of(scores, compared) if compared in intervals else None
    results = ImageResults(pairing, _examples(findings, split, training), outcomes, _identity(split, images))
    results = replace(
        results, keys=None if outcomes.multilabel else _keys(split, images), groups=images if groups is None else groups
    )
    write_image_results(folder, stage, results)

    return {
        "images": len(outcomes.target) if outcomes.multilabel else sum(scores.support),
        **_group_details(outcomes, given_groups, groups),
        "intervals": intervals,
        "classes": {name: np.round(values, 6).tolist() for name, values in per_class.items()}
        | {"support": scores.support},
        "confused": pairs,
        "taken_for": taken_for,
        "all_labels": _all_labels(outcomes),
    }


def _independent_units(split: Split | None, images: np.ndarray, groups: np.ndarray | None) -> np.ndarray | None:
    if split is None:
        return None
    copies = identical_files(split)[images]
    return join_copies(groups, copies) if _surplus(copies) > _MANY_COPIES * len(images) else groups


def _surplus(ids: np.ndarray) -> int:
    return len(ids) - len(np.unique(ids))


def _group_details(outcomes: Outcomes, given: np.ndarray | None, units: np.ndarray | None) -> dict[str, Any]:
    """``given`` are the data's own groups. Without them, images that share a unit are copies."""
    if given is None:
        copies = 0 if units is None else _surplus(units)
        return {"groups": None, "copies": copies if copies > _MANY_COPIES * len(outcomes.target) else 0}
    sizes = np.unique(given, return_counts=True)[1]
    effective = float(sizes.sum() ** 2 / np.square(sizes).sum())
    return {"groups": len(sizes), "effective_groups": effective, "by_group": _by_group(outcomes, given)}


def _by_group(outcomes: Outcomes, groups: np.ndarray) -> dict[str, Any] | None:
    """Score whole groups as ``lpl test --by`` does, unless they mix classes."""
    if outcomes.multilabel or not _surplus(groups) or (outcomes.target < 0).any():
        return None
    whole = pooled(HeldOut(outcomes.logits, outcomes.target, torch.from_numpy(groups)))
    if whole is None:
        return None
    headline = Scores(whole.logits.argmax(1), whole.target).headline  # a target may be a class that the model lacks
    return {"groups": len(whole.target)} | {name: list(headline[name]) for name in ("top1", "balanced_top1")}


def _all_labels(outcomes: Outcomes) -> dict[str, float] | None:
    """Return the recall and the precision over all cells of multi-label data."""
    if outcomes.given is None:
        return None
    positive = outcomes.target == 1
    given = outcomes.given & (outcomes.target >= 0)
    if not (positive.any() and given.any()):
        return None
    hits = int((positive & given).sum())
    return {"recall": hits / int(positive.sum()), "precision": hits / int(given.sum())}


def _findings(
    outcomes: Outcomes, pairs: list[list[int]], doubtful: list[Finding], related: np.ndarray
) -> dict[str, list[Finding]]:
    related_of = dict(zip(outcomes.images.tolist(), related.tolist(), strict=True))
    confused = []
    for given, said, _ in pairs:
        confused += varied(images_of_pair(outcomes, given, said), related_of, _IMAGES_PER_PAIR)
    return {
        "mistakes": varied(surest_mistakes(outcomes, MOST_CANDIDATES), related_of, MOST_EXAMPLES),
        "doubtful": varied(doubtful, related_of, MOST_EXAMPLES),
        "confused": confused,
    }


def _examples(findings: dict[str, list[Finding]], split: Split | None, training: Split | None) -> ExamplesByKind:
    """Add a few other images of each class that the findings name, spread over its files."""
    examples = {kind: [example_of(finding, split) for finding in found] for kind, found in findings.items()}
    source = training or split
    if source is None:
        return examples
    every = [finding for found in findings.values() for finding in found]
    classes = {index for finding in every for index in (finding.given, finding.said)} - {NO_CLASS}
    shown = [finding.image for finding in every] if source is split else []
    examples["classes"] = []
    for index in sorted(classes & set(range(source.labels.num_classes))):
        members = np.setdiff1d(source.labels.members[index], shown)
        for part in filter(len, np.array_split(members, _EXAMPLES_PER_CLASS)):
            examples["classes"].append(example_of(Finding(int(part[len(part) // 2]), index, index, 1.0), source))
    return examples


def _identity(split: Split | None, images: np.ndarray) -> int | None:
    """Two draws from one data set can have the same labels in the same order, but not the same file names."""
    if split is None or not split.has_files:
        return None
    names = "\n".join(os.path.basename(split.name(image)) for image in images.tolist())
    return zlib.crc32(names.encode(errors="replace"))


def _keys(split: Split | None, images: np.ndarray) -> np.ndarray | None:
    """Number the images by their content, so that runs can be paired wherever the files lie. Copies count on."""
    if split is None or split.has_dataset:
        return None
    try:
        keys = np.array([int(key[:15], 16) for key in image_keys(replace(split.take(images), intensity=None))])
    except UnreadableImageError:
        return None
    return keys + places_in_class(np.unique(keys, return_inverse=True)[1], images)


def write_review(
    folder: files.Location, out_of_fold: OutOfFold, logits: Tensor, split: Split | None, class_names: Sequence[str]
) -> list[Finding]:
    """Write the whole ranking, and return its first images on which the model is against the label.

    ``logits`` are the out-of-fold ones as the model would decide on them. They give the probabilities.
    """
    review = review_labels(out_of_fold.logits, out_of_fold.target)
    multilabel = out_of_fold.target.ndim == 2
    images = out_of_fold.images[review.rows].tolist()
    given = _with_probabilities(logits, review.rows, review.given, multilabel)
    suggested = _with_probabilities(logits, review.rows, review.suggested, multilabel)
    names = [files.as_text_cell(name) for name in class_names]

    has_boxes = split is not None and split.crops is not None
    rows: list[Sequence[object]] = [_HEADER + BOX_COLUMNS * has_boxes]
    for place, (image, doubt) in enumerate(zip(images, review.doubt.tolist(), strict=True)):
        row = [str(place + 1), files.as_text_cell(str(image) if split is None else split.name(image))]
        for index, probability in (given[place], suggested[place]):
            row += ["", ""] if index == NO_CLASS else [names[index], f"{probability:.4f}"]
        box = None if split is None else split.box(image)
        rows.append([*row, f"{doubt:.3f}", *(box or ())])
    files.write_text(files.join(folder, REVIEW), files.csv_text(rows))
    findings = []
    for place in review.disputed(logits).nonzero().flatten()[:MOST_CANDIDATES].tolist():
        _, probability = given[place] if suggested[place][0] == NO_CLASS else suggested[place]
        findings.append(Finding(images[place], given[place][0], suggested[place][0], probability))
    return findings


def _with_probabilities(logits: Tensor, rows: Tensor, classes: Tensor, multilabel: bool) -> list[tuple[int, float]]:
    chosen = logits[rows, classes.clamp_min(0)]
    probabilities = chosen.sigmoid() if multilabel else torch.exp(chosen - logits.logsumexp(1)[rows])
    return list(zip(classes.tolist(), probabilities.tolist(), strict=True))
