"""Choosing the regularisation and the method by cross-validation, and training the final head."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.class_aware import Task
from lpl_lightning.functional.folds import copies_as_groups, counts_of, sample_rows
from lpl_lightning.metrics import Scores, paired_difference
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import FeatureMap
from lpl_lightning.progress import Progress, progress
from lpl_lightning.tuning.attenuation import attenuation
from lpl_lightning.tuning.cross_validation import CrossValidation, Draws, Examples, HeadTrainer, shuffled
from lpl_lightning.tuning.head_training import COSINE_SCALE
from lpl_lightning.tuning.methods import Method, first_candidates, further_candidates
from lpl_lightning.tuning.settings import HeadTuning

# The first of each stands where there are too few images to cross-validate.
RATES = {"single_label": (0.05, 0.01, 0.25), "multi_label": (0.01, 0.002)}
CORRECTIONS = {"single_label": (0.5, 0.0, 1.0), "multi_label": (0.0,)}  # powers of the attenuation
_BALANCED_UP_TO = 2  # the largest class over the smallest


@dataclass(frozen=True)
class OutOfFold:
    """Logits of training images from heads that never saw them.

    Attributes:
        images: Their positions in the training split. An image whose class was missing from the other folds is not
            among them.
        logits: Shape (N, C).
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        groups: One id per image.
    """

    images: Tensor
    logits: Tensor
    target: Tensor
    groups: Tensor


@dataclass(frozen=True)
class TunedHead:
    """The outcome of :func:`tune_head`.

    Attributes:
        feature_map: Fitted to all images.
        head: Trained on all images.
        method: The chosen one, as that training left it.
        out_of_fold: Of the chosen method, or None if there were too few images.
        record: What was tried and chosen, as plain data.
    """

    feature_map: FeatureMap
    head: Head
    method: Method
    out_of_fold: OutOfFold | None
    record: dict[str, Any]


@dataclass(frozen=True)
class _Trial:
    method: Method
    rate: float
    correction: float
    scores: Scores
    merit: tuple[float, float]


def tune_head(
    features: Tensor,
    target: Tensor,
    feature_map: FeatureMap,
    head: Head,
    settings: HeadTuning,
    *,
    groups: Tensor | None = None,
    method: Method | None = None,
    draws: Draws = shuffled,
    seed: int = 0,
    show_progress: bool = False,
) -> TunedHead:
    """Fit copies of ``feature_map`` and ``head``, on the CPU. The global random state stays as it is.

    The choice goes by balanced top-1 or mAP, one thing at a time: first the shrinkage, and then each method's rate and
    setting.

    Args:
        features: Of the training images, shape (N, D).
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        feature_map: What goes between the features and the head.
        head: A built head.
        settings: Folds, steps and the size of the sample.
        groups: One id per image. A group stays in one fold.
        method: None lets cross-validation choose.
        draws: The order of each epoch.
        seed: Of the folds and the batches.
        show_progress: Show a bar.
    """
    task: Task = "multi_label" if target.ndim == 2 else "single_label"
    own_groups = copies_as_groups(features) if groups is None else groups
    examples = Examples(features, target, own_groups, torch.arange(len(target)))
    trainer = HeadTrainer(feature_map, head, settings.steps, draws, seed)
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        search = _Search(task, examples, trainer, settings, method)
        with progress("Cross-validating", search.num_heads(), "heads", show=show_progress) as bar:
            search.run(bar)
            out_of_fold = search.out_of_fold(bar)
        fitted_map = trainer.fit_map(examples)
        fitted_map.shrinkage.fill_(search.shrinkage)
        mapped = examples.mapped(fitted_map)
        trained, bound = trainer.train(mapped, search.method, search.rate)
        if task == "single_label":
            trained.class_scales = attenuation(mapped.features, target, trainer.num_classes) ** search.correction
    record = search.record() | {"grouped": groups is not None, "method_given": method is not None}
    record["unscored_images"] = len(target) - (0 if out_of_fold is None else len(out_of_fold.images))
    return TunedHead(fitted_map, trained, bound, out_of_fold, record)


class _Search:
    """The choice so far, and the trials that led to it."""

    def __init__(
        self,
        task: Task,
        examples: Examples,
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
            return OutOfFold(examples.images, logits, examples.target, examples.groups)
        scored = folds.target >= 0
        return OutOfFold(examples.images[scored], logits[scored], examples.target[scored], examples.groups[scored])

    def record(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "setting": self.method.setting,
            "regularisation": {"shrinkage": self.shrinkage, "rate": self.rate, "correction": self.correction},
            "score": self.score_name,
            "folds": len(self.folds.held_out),
            "images": len(self.folds.examples),
            "candidates": [self._row(trial) for trial in self.trials],
        }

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
