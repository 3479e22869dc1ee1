"""Features in, a fitted head out: cross-validation chooses the regularisation and the method, and all rows train it."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut, pack
from lpl_lightning.decisions.rule import DecisionRule, Decisions, describe_method
from lpl_lightning.functional.folds import LookAlikes, copies_as_groups, counts_of, find_look_alikes, sample_rows
from lpl_lightning.functional.targets import Task
from lpl_lightning.metrics import Scores, paired_difference
from lpl_lightning.networks import Head
from lpl_lightning.perturbations import LogitAdjustment
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.tuning.cross_validation import (
    CrossValidation,
    Draws,
    FeatureRows,
    HeadTrainer,
    attenuation,
    fit_offsets,
    shuffled,
)
from lpl_lightning.tuning.head_training import (
    COSINE_SCALE,
    Method,
    first_candidates,
    further_candidates,
    in_parts,
    join,
    taken_apart,
    task_of,
    train_head,
    usual_head,
)
from lpl_lightning.utilities.progress import Progress, progress

# The first of each stands where there are too few images to cross-validate.
RATES = {"single_label": (0.05, 0.01, 0.25), "multi_label": (0.01, 0.002)}
CORRECTIONS = {"single_label": (0.5, 0.0, 1.0), "multi_label": (0.0,)}  # powers of the attenuation
_BALANCED_UP_TO = 2  # the largest class over the smallest
_SAFE_CLUSTERS_PER_IMAGE = 0.8
_MOST_PAIRS = 6
_USUAL_DECISIONS = Decisions()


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


@dataclass(frozen=True)
class _Heat:
    """A method's result on the first fold alone."""

    method: Method
    rate: float
    logits: Tensor
    merit: float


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
        self.shrinkage = trainer.feature_map.shrinkages[0]
        self.score_name = "map" if task == "multi_label" else "balanced_top1"
        self.counts = counts_of(examples.target, trainer.num_classes)
        rows = sample_rows(examples.target, settings.max_images, trainer.seed)
        self.is_sampled = len(rows) < len(examples)
        kept = 1 if self.is_sampled else settings.folds  # most trials are on the first fold
        self.folds = CrossValidation(examples, trainer, settings.folds, rows=rows, kept=kept)
        self.trials: list[_Trial] = []
        self.dropped: list[Method] = []
        self.offsets = torch.zeros(trainer.num_classes)
        self._best: _Trial | None = None
        self._best_logits = torch.zeros(0)

    def num_heads(self) -> int:
        rates = len(RATES[self.task])
        folds = len(self.folds.held_out)
        heats = rates + len(self.candidates) - 1 + len(self._further_candidates(self.method))
        return heats + rates * (folds - 1) + self.is_sampled * folds if folds else 0

    def run(self, bar: Progress) -> None:
        if not self.folds.can_score:
            return
        self.shrinkage = max(self.folds.trainer.feature_map.shrinkages, key=self._merit_of_shrinkage)
        self.folds.set_shrinkage(self.shrinkage)
        heats = [self._heat(self.method, rate, bar) for rate in RATES[self.task]]
        if self.given is None:
            heats = self._finalists(heats, bar)
        trials = sorted((self._try(heat, bar) for heat in heats), key=lambda trial: trial.merit, reverse=True)
        self.trials = trials if self.given is None else [trial for trial in trials if trial is self._best]
        self.folds.end_trials()

    def _finalists(self, rates: list[_Heat], bar: Progress) -> list[_Heat]:
        """Try every method on the first fold. The best kinds go on: as many as there are rates for a given method."""
        heats = [max(rates, key=attrgetter("merit"))]
        heats += [self._heat(method, heats[0].rate, bar) for method in self.candidates[1:]]
        best = max(heats, key=attrgetter("merit"))
        heats += [self._heat(method, best.rate, bar) for method in self._further_candidates(best.method)]
        best_of_kind: dict[str, _Heat] = {}
        for heat in sorted(heats, key=attrgetter("merit"), reverse=True):
            best_of_kind.setdefault(heat.method.name, heat)
        finalists = list(best_of_kind.values())[: len(rates)]
        self.dropped = [heat.method for heat in heats if not any(heat is each for each in finalists)]
        return finalists

    def _heat(self, method: Method, rate: float, bar: Progress) -> _Heat:
        """On so few single-label images, the log loss tells methods apart better than top-1 does."""
        logits = self.folds.fold_logits(0, method, rate, bar.advance)
        target = self.folds.target[self.folds.held_out[0]]
        if self.task == "multi_label":
            return _Heat(method, rate, logits, Scores(logits, target, unknown=True).headline["map"].value)
        scaled = logits * self.folds.attenuation(0) ** self.correction
        return _Heat(method, rate, logits, -fit_offsets(scaled, target, self.counts)[1])

    def out_of_fold(self, bar: Progress) -> OutOfFold | None:
        """Return the chosen method's logits for all images, also where a sample chose it, and fit ``offsets``."""
        if self._best is None:
            return None
        folds = self.folds
        logits = self._best_logits
        if self.is_sampled:
            folds = CrossValidation(self.examples, folds.trainer, self.settings.folds)
            folds.set_shrinkage(self.shrinkage)
            logits = folds.logits(self.method, self.rate, bar.advance)
        if folds.trainer.fits_offsets:
            self.offsets, _ = fit_offsets(folds.scaled(logits, self.correction), folds.target, self.counts)
        logits = folds.corrected(logits, self.correction)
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
            "images": len(self.folds.rows),
            "classes": [self._scored_classes(), len(self.counts)],
            "candidates": [self._row(trial) for trial in self.trials],
            "dropped": [{"method": method.name, "setting": method.setting} for method in self.dropped],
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

    def _further_candidates(self, best: Method) -> list[Method]:
        if self.given is not None:
            return []
        balanced = bool(self.counts.max() <= _BALANCED_UP_TO * self.counts.min())
        return further_candidates(self.task, best, balanced=balanced)

    def _merit_of_shrinkage(self, shrinkage: float) -> tuple[float, float]:
        self.folds.set_shrinkage(shrinkage)
        logits = COSINE_SCALE * self.folds.nearest_mean_cosines()
        return self._judge(self.folds.corrected(logits, self.correction))[1]

    def _try(self, heat: _Heat, bar: Progress) -> _Trial:
        method, rate = heat.method, heat.rate
        logits = self.folds.logits(method, rate, bar.advance, heat.logits)
        trials = [
            _Trial(method, rate, power, *self._judge(self.folds.corrected(logits, power)))
            for power in CORRECTIONS[self.task]
        ]
        trial = max(trials, key=lambda trial: trial.merit)
        if self._best is None or trial.merit > self._best.merit:
            self._best = trial
            self._best_logits = logits
            self.correction = trial.correction
            self.method = method
            self.rate = rate
        return trial

    def _judge(self, logits: Tensor) -> tuple[Scores, tuple[float, float]]:
        """Return the scores, and what to choose by. Where accuracies are equal, the lower log loss wins."""
        target = self.folds.target
        groups = self.examples.groups[self.folds.rows]
        scores = Scores(logits, target, groups=groups, class_counts=self.counts, unknown=target.ndim == 2)
        log_loss = float(F.cross_entropy(logits, target, 1 / self.counts.clamp_min(1))) if target.ndim == 1 else 0.0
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
    folds = CrossValidation(examples, search.folds.trainer, search.settings.folds)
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


@dataclass(frozen=True)
class FittedHead:
    """The outcome of :func:`fit_head`.

    Attributes:
        head: Trained on all rows, in eval mode. ``head(features)[0]`` are its logits.
        method: The chosen one, as that training left it.
        decisions: The temperature or the thresholds. It has none if there are no out-of-fold logits.
        record: What was tried and chosen, as plain data.
        out_of_fold: Of the chosen method, or None if there were too few rows.
    """

    head: Head
    method: Method
    decisions: DecisionRule
    record: dict[str, Any]
    out_of_fold: OutOfFold | None


def fit_head(
    features: Tensor,
    target: Tensor,
    num_classes: int,
    *,
    groups: Tensor | None = None,
    settings: HeadTuning | None = None,
    head: Head | None = None,
    method: Method | None = None,
    decisions: Decisions | None = _USUAL_DECISIONS,
    offsets: bool = True,
    draws: Draws = shuffled,
    sampling: object = None,
    seed: int = 0,
    show_progress: bool = False,
) -> FittedHead:
    """Choose by cross-validation, and train the final head, on the CPU. The global random state stays as it is.

    The choice goes by balanced top-1 or mAP, one thing at a time: first the shrinkage, then the rate, and then the
    method. Most methods are dropped after one fold.

    Args:
        features: Of the training images, float32 of shape (N, D).
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        num_classes: C.
        groups: One id per image. A group stays in one fold.
        settings: Folds, steps and the size of the sample.
        head: One that was built with its feature map. It is copied. None takes the usual one for the task.
        method: None lets cross-validation choose.
        decisions: What to fit on the out-of-fold logits.
        offsets: Fit a single-label head's offsets by rarity, so that it treats all classes alike.
        draws: The order of each epoch.
        sampling: The ``Sampling`` that ``draws`` follows. It says which prior the head is taught.
        seed: Of the folds and the batches.
        show_progress: Show a bar.
    """
    settings = settings or HeadTuning()
    own_groups = copies_as_groups(features, groups)
    examples = FeatureRows(features, target, own_groups, torch.arange(len(target)))
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        head = head or usual_head(features, target, num_classes, seed)
        trainer = HeadTrainer(*taken_apart(head), settings.steps, draws, seed, offsets and target.ndim == 1)
        search = Search(task_of(target), examples, trainer, settings, method)
        with progress("Trying methods", search.num_heads(), "fits", show=show_progress) as bar:
            search.run(bar)
            out_of_fold = search.out_of_fold(bar)
        look_alikes = None
        if groups is None and out_of_fold is not None:
            clusters, look_alikes = check_look_alikes(search)
            out_of_fold = replace(out_of_fold, look_alikes=clusters[out_of_fold.images])
        trained, chosen = _train_on_all(examples, trainer, search)

    rule = DecisionRule(method=describe_method(chosen.perturbation, chosen.loss, sampling, tuned=True))
    if trainer.fits_offsets and out_of_fold is not None:  # whatever prior the method has taught, they have removed it
        rule.method = describe_method(LogitAdjustment(), None, None, tuned=True)
    rule.held_out = None if out_of_fold is None else pack(out_of_fold)
    if decisions is not None and out_of_fold is not None:
        counts = counts_of(target, num_classes).tolist()
        rule.fit(decisions, out_of_fold, counts, fitted_on="out_of_fold")
    record = search.record() | {"grouped": groups is not None, "method_given": method is not None}
    record["unscored_images"] = len(target) - (0 if out_of_fold is None else len(out_of_fold.images))
    if look_alikes is not None:
        record["look_alikes"] = look_alikes
    return FittedHead(trained, chosen, rule, record, out_of_fold)


def rehearse(head: Head, method: Method, target: Tensor) -> None:
    """Take one step on made-up features, so that a method which cannot train this head is refused at once."""
    feature_map, rest = taken_apart(head)
    width = feature_map.out_features
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        bound = method.bound_to(target, rest.last.out_features)
        some = target[torch.randperm(len(target))[:64]]
        rows = torch.randn(len(some), width) / width**0.5
        train_head(rest, rows, some, bound, rate=RATES[task_of(target)][0], steps=1, order=partial(shuffled, some))


def _train_on_all(examples: FeatureRows, trainer: HeadTrainer, search: Search) -> tuple[Head, Method]:
    feature_map = trainer.fit_map(examples)
    feature_map.shrinkage.fill_(search.shrinkage)
    mapped = replace(examples, features=in_parts(feature_map, examples.features))
    head, method = trainer.train(mapped, search.method, search.rate)
    if search.task == "single_label":
        head.class_scales = attenuation(mapped.features, mapped.target, trainer.num_classes) ** search.correction
        head.class_offsets = search.offsets
    return join(feature_map, head), method
