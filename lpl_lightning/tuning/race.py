"""Comparing networks by their features of a sample: which images to take, and how each network scores on them."""

import math

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.class_aware import Task
from lpl_lightning.functional.folds import positives_of
from lpl_lightning.metrics import Scores
from lpl_lightning.tuning import mapped_head
from lpl_lightning.tuning.cross_validation import CrossValidation, Examples, HeadTrainer, shuffled
from lpl_lightning.tuning.head_training import COSINE_SCALE
from lpl_lightning.tuning.search import CORRECTIONS

_FEWEST_IMAGES = 400
_FIRST_PER_CLASS = 4
_SECOND_ROUND_IMAGES = 2000
_POINTS_PER_DOUBLING = 0.005


def samples_of_rounds(target: Tensor, seed: int) -> list[Tensor]:
    """Return the rows of the first round and, if there are more, of the second, which includes them.

    The classes take turns at giving an image, so a rare class is in a sample with all that it has.
    """
    lot = np.random.RandomState(seed).permutation(len(target))
    rows, classes = positives_of(target)
    unlabelled = np.setdiff1d(np.arange(len(target)), rows)  # they take turns as one more class
    rows = np.concatenate([rows, unlabelled])
    classes = np.concatenate([classes, np.full(len(unlabelled), -1)])
    by_class = np.lexsort((lot[rows], classes))
    place_in_class = np.arange(len(rows)) - np.searchsorted(classes[by_class], classes[by_class])
    turn = np.full(len(target), len(target))
    np.minimum.at(turn, rows[by_class], place_in_class)

    order = torch.from_numpy(np.lexsort((lot, turn)))
    first = max(_FEWEST_IMAGES, int((turn < _FIRST_PER_CLASS).sum()))
    sizes = {min(size, len(target)) for size in (first, max(_SECOND_ROUND_IMAGES, 2 * first))}
    return [order[:size].sort().values for size in sorted(sizes)]


def untrained_scores(
    features: Tensor, target: Tensor, groups: Tensor, num_classes: int, *, folds: int, seed: int
) -> Scores | None:
    """Cross-validate the head as it starts, at the class means. None means that there are too few images or groups."""
    task: Task = "multi_label" if target.ndim == 2 else "single_label"
    with torch.random.fork_rng(devices=[]):
        head = mapped_head.default_head(task)
        mapped_head.build_with_map(head, features.shape[1], len(features), num_classes, task)
        trainer = HeadTrainer(*mapped_head.taken_apart(head), None, shuffled, seed)
        examples = Examples(features, target, groups, torch.arange(len(target)))
        validation = CrossValidation(examples, trainer, folds, keep_rotated=True)
    if not validation.can_score:
        return None
    logits = validation.corrected(COSINE_SCALE * validation.nearest_mean_cosines(), CORRECTIONS[task][0])
    return Scores(logits, validation.target, groups=groups, unknown=target.ndim == 2)


def merit(score: float, num_weights: int) -> float:
    """Return the score less half a point for each doubling of the network's size.

    The size stands in for the time per image, so that the choice is the same on every machine.
    """
    return score - _POINTS_PER_DOUBLING * math.log2(max(1, num_weights))
