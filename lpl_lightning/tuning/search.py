"""Choosing the regularisation and the method by cross-validation, and scoring again with look-alikes held together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut
from lpl_lightning.functional.folds import counts_of, sample_rows
from lpl_lightning.functional.look_alikes import LookAlikes, find_look_alikes
from lpl_lightning.functional.targets import Task
from lpl_lightning.metrics import Scores, paired_difference
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.tuning.cross_validation import CrossValidation, FeatureRows, HeadTrainer
from lpl_lightning.tuning.head_training import COSINE_SCALE
from lpl_lightning.tuning.methods import Method, first_candidates, further_candidates
from lpl_lightning.utilities.progress import Progress

# The first of each stands where there are too few images to cross-validate.
RATES = {"single_label": (0.05, 0.01, 0.25), "multi_label": (0.01, 0.002)}
CORRECTIONS = {"single_label": (0.5, 0.0, 1.0), "multi_label": (0.0,)}  # powers of the attenuation
_BALANCED_UP_TO = 2  # the largest class over the smallest
_SAFE_CLUSTERS_PER_IMAGE = 0.8
_MOST_PAIRS = 6


@dataclass(frozen=True)
class OutOfFold(HeldOut):
    """Logits of training images from heads that never saw them.

    Attributes:
        images: Their positions in the training split. An image whose class was missing from the other folds is not
            among them.
        look_alikes: One id per image, which shots of one thing share. None where the data has groups.
    """

    groups: Tensor
    images: Tensor
    look_alikes: Tensor | None = None


@dataclass(frozen=True)
class _Trial:
    method: Method
    rate: float
    correction: float
    scores: Scores
    merit: tuple[float, float]


class Search:
    """The choice so far, and the trials that led to it."""

    def __init__(
        self,
        task: Task,
        examples: FeatureRows,
        trainer: HeadTrainer,
        settings: HeadTuning,
        given: Method | None,
    ) -> None:
        self.task = task
        self.examples = examples
        self.settings = settings
        self.given = given
        self.candidates = first_candidates(task) if given is None else [given]
        self.method = self.candidates[0]
        self.rate = RATES[task][0]
        self.correction = CORRECTIONS[task][0]
        self.shrinkages = trainer.feature_map.shrinkages
        self.shrinkage = self.shrinkages[0]
        self.score_name = "map" if task == "multi_label" else "balanced_top1"
        target = examples.target
        self.counts = counts_of(target, trainer.num_classes)
        rows = sample_rows(target, settings.max_images, trainer.seed)
        self.is_sampled = len(rows) < len(examples)
        sample = examples.take(rows) if self.is_sampled else examples
        self.folds = CrossValidation(sample, trainer, settings.folds, keep_rotated=True)
        self.trials: list[_Trial] = []
        self._best: _Trial | None = None
        self._best_logits = torch.zeros(0)

    def num_heads(self) -> int:
        first_of_kind = {method.name for method in self.candidates}
        runs = len(self.candidates) + len(first_of_kind) * (len(RATES[self.task]) - 1)
        return (runs + len(self._further_candidates()) + self.is_sampled) * len(self.folds.held_out)

    def run(self, bar: Progress) -> None:
        if not self.folds.can_score:
            return
        self.shrinkage = max(self.shrinkages, key=self._merit_of_shrinkage)
        self.folds.set_shrinkage(self.shrinkage)
        # Each kind of method gets its own rate. At the rate that suits LA, cross-entropy would look worse than it is.
        rate_of: dict[str, float] = {}
        for method in self.candidates:
            rates = [rate_of[method.name]] if method.name in rate_of else RATES[self.task]
            best = max((self._try(method, rate, bar) for rate in rates), key=lambda trial: trial.merit)
            rate_of[method.name] = best.rate
            self.trials.append(best)
        for method in self._further_candidates():
            self.trials.append(self._try(method, self.rate, bar))
        self.folds.forget_rotated()

    def out_of_fold(self, bar: Progress) -> OutOfFold | None:
        """Return the chosen method's logits for all images, also where a sample chose it."""
        if self._best is None:
            return None
        folds = self.folds
        logits = self._best_logits
        if self.is_sampled:
            folds = CrossValidation(self.examples, folds.trainer, self.settings.folds, keep_rotated=False)
            folds.set_shrinkage(self.shrinkage)
            logits = folds.corrected(folds.logits(self.method, self.rate, bar.advance), self.correction)
        examples = self.examples
        if self.task == "multi_label" or (folds.target >= 0).all():
            return OutOfFold(logits, folds.target, examples.groups, examples.images)
        scored = folds.target >= 0
        return OutOfFold(logits[scored], examples.target[scored], examples.groups[scored], examples.images[scored])

    def record(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "setting": self.method.setting,
            "regularisation": {"shrinkage": self.shrinkage, "rate": self.rate, "correction": self.correction},
            "score": self.score_name,
            "folds": len(self.folds.held_out),
            "images": len(self.folds.examples),
            "classes": [self._scored_classes(), len(self.counts)],
            "candidates": [self._row(trial) for trial in self.trials],
        }

    def _scored_classes(self) -> int:
        return 0 if self._best is None else sum(images > 0 for images in self._best.scores.support)

    def _row(self, trial: _Trial) -> dict[str, Any]:
        assert self._best is not None
        headline = trial.scores.headline
        rare = headline.get("map_tail" if self.task == "multi_label" else "top1_few")
        difference = paired_difference(trial.scores, self._best.scores)
        return {
            "method": trial.method.name,
            "setting": trial.method.setting,
            "rate": trial.rate,
            "correction": trial.correction,
            "chosen": trial is self._best,
            "score": headline[self.score_name].value,
            "rare_score": None if rare is None else rare.value,
            "difference": difference.value,
            "low": difference.low,
            "high": difference.high,
            "tie": bool(difference.tie),
        }

    def _further_candidates(self) -> list[Method]:
        if self.given is not None:
            return []
        balanced = bool(self.counts.max() <= _BALANCED_UP_TO * self.counts.min())
        return further_candidates(self.task, self.method, balanced=balanced)

    def _merit_of_shrinkage(self, shrinkage: float) -> tuple[float, float]:
        self.folds.set_shrinkage(shrinkage)
        logits = COSINE_SCALE * self.folds.nearest_mean_cosines()
        return self._judge(self.folds.corrected(logits, self.correction))[1]

    def _try(self, method: Method, rate: float, bar: Progress) -> _Trial:
        logits = self.folds.logits(method, rate, bar.advance)
        trials = []
        for power in CORRECTIONS[self.task]:
            trials.append(_Trial(method, rate, power, *self._judge(self.folds.corrected(logits, power))))
        trial = max(trials, key=lambda trial: trial.merit)
        if self._best is None or trial.merit > self._best.merit:
            self._best = trial
            self._best_logits = self.folds.corrected(logits, trial.correction)
            self.correction = trial.correction
            self.method = method
            self.rate = rate
        return trial

    def _judge(self, logits: Tensor) -> tuple[Scores, tuple[float, float]]:
        """Return the scores, and what to choose by. Where accuracies are equal, the lower log loss wins."""
        target = self.folds.target
        groups = self.folds.examples.groups
        scores = Scores(logits, target, groups=groups, class_counts=self.counts, unknown=target.ndim == 2)
        log_loss = 0.0
        if target.ndim == 1:
            log_loss = float(F.cross_entropy(logits, target, weight=1 / self.counts.clamp_min(1)))
        return scores, (round(scores.headline[self.score_name].value, 9), -log_loss)


def check_look_alikes(search: Search) -> tuple[Tensor, dict[str, Any] | None]:
    """Return each example's cluster and, if the clusters are few enough to flatter the scores, a record of them.

    The examples' groups must be their copies. Those are held together already, so each set of them counts once.
    """
    examples = search.examples
    _, firsts, original = np.unique(examples.groups.numpy(), return_index=True, return_inverse=True)
    distinct = examples.take(torch.from_numpy(firsts)) if len(firsts) < len(examples) else examples
    found = find_look_alikes(distinct.features, distinct.target)
    clusters = found.clusters[torch.from_numpy(original)]
    if _clusters_per_image(found.clusters, distinct.target) >= _SAFE_CLUSTERS_PER_IMAGE:
        return clusters, None
    record = {"images": len(examples), "clusters": len(clusters.unique()), "pairs": _pairs(distinct, found)}
    return clusters, record | _score_held_together(search, replace(examples, groups=clusters))


def _clusters_per_image(clusters: Tensor, target: Tensor) -> float:
    """Each class counts the same: in a very large one, some images are alike by chance."""
    weights = 1 / target.bincount()[target] if target.ndim == 1 else torch.ones(len(target))
    return float((weights / clusters.bincount()[clusters]).sum() / weights.sum())


def _score_held_together(search: Search, examples: FeatureRows) -> dict[str, Any]:
    folds = CrossValidation(examples, search.folds.trainer, search.settings.folds, keep_rotated=False)
    if not folds.can_score:
        return {"score": None, "classes": 0}
    folds.set_shrinkage(search.shrinkage)
    logits = folds.corrected(folds.logits(search.method, search.rate, lambda: None), search.correction)
    scores = Scores(logits, folds.target, unknown=folds.target.ndim == 2)
    return {"score": scores.headline[search.score_name].value, "classes": int(np.count_nonzero(scores.support))}


def _pairs(examples: FeatureRows, found: LookAlikes) -> list[list[int]]:
    """Return two images of each of the largest clusters."""
    _, firsts, sizes = np.unique(found.clusters.numpy(), return_index=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_PAIRS]
    rows = torch.from_numpy(firsts[largest[sizes[largest] > 1]])
    return torch.stack([examples.images[rows], examples.images[found.nearest[rows]]], dim=1).tolist()
