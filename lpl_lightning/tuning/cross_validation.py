"""Out-of-fold logits of a head: each image is scored by a head, and a feature map, that never saw its fold."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.folds import assign_folds
from lpl_lightning.functional.targets import IGNORE_INDEX
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import FeatureMap, class_means
from lpl_lightning.tuning.attenuation import attenuation
from lpl_lightning.tuning.head_training import default_steps, in_parts, train_head
from lpl_lightning.tuning.methods import Method

Draws = Callable[[Tensor, int], Tensor]
"""Given some training images and an epoch, gives that epoch's order as positions among those images."""


def shuffled(images: Tensor, epoch: int) -> Tensor:
    return torch.randperm(len(images))


@dataclass(frozen=True)
class Examples:
    """Features (N, D) with their targets, their groups, and their positions in the training split."""

    features: Tensor
    target: Tensor
    groups: Tensor
    images: Tensor

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: Tensor) -> "Examples":
        return Examples(self.features[rows], self.target[rows], self.groups[rows], self.images[rows])

    def mapped(self, feature_map: FeatureMap) -> "Examples":
        return replace(self, features=in_parts(feature_map, self.features))


@dataclass(frozen=True)
class HeadTrainer:
    """What all heads of one search share. Each starts from the same seed, so that methods meet the same batches."""

    feature_map: FeatureMap
    head: Head
    steps: int | None
    draws: Draws
    seed: int

    @property
    def num_classes(self) -> int:
        return self.head.last.out_features

    def fit_map(self, examples: Examples) -> FeatureMap:
        torch.default_generator.manual_seed(self.seed)
        feature_map = copy.deepcopy(self.feature_map)
        feature_map.fit(examples.features, examples.target)
        return feature_map

    def train(self, mapped: Examples, method: Method, rate: float) -> tuple[Head, Method]:
        torch.default_generator.manual_seed(self.seed)
        bound = method.bound_to(mapped.target, self.num_classes)
        steps = self.steps or default_steps(len(mapped))
        order = partial(self.draws, mapped.images)
        head = train_head(self.head, mapped.features, mapped.target, bound, rate=rate, steps=steps, order=order)
        return head, bound


class CrossValidation:
    """The folds of some examples, each with a feature map fitted to the others.

    Attributes:
        target: The examples' targets. A single-label image whose class has no image outside its fold cannot be scored,
            and has the class -100 here.
    """

    def __init__(self, examples: Examples, trainer: HeadTrainer, num_folds: int, *, keep_rotated: bool) -> None:
        self.examples = examples
        self.trainer = trainer
        folds = assign_folds(examples.target, examples.groups, num_folds, trainer.seed)
        numbers = folds.unique()
        self.held_out = [folds == number for number in numbers] if len(numbers) > 1 else []
        self.target = examples.target.clone()
        for held in self.held_out if self.target.ndim == 1 else ():
            learnt = examples.target[~held].bincount(minlength=trainer.num_classes) > 0
            self.target[held & ~learnt[examples.target]] = IGNORE_INDEX
        self._maps = [trainer.fit_map(examples.take(~held)) for held in self.held_out]
        self._keep_rotated = keep_rotated
        self._attenuations: dict[int, Tensor] = {}
        self._rotated: dict[int, Tensor] = {}

    @property
    def can_score(self) -> bool:
        scored = self.target > 0 if self.target.ndim == 2 else self.target >= 0
        return bool(self.held_out) and bool(scored.any())

    def set_shrinkage(self, shrinkage: float) -> None:
        self._attenuations = {}
        for feature_map in self._maps:
            feature_map.shrinkage.fill_(shrinkage)

    def logits(self, method: Method, rate: float, after_fold: Callable[[], None]) -> Tensor:
        """Return the out-of-fold logits (N, C) of a trained head."""
        logits = torch.empty(len(self.examples), self.trainer.num_classes)
        for fold, held in enumerate(self.held_out):
            mapped = self._mapped_for(fold)
            head, _ = self.trainer.train(mapped.take(~held), method, rate)
            logits[held] = in_parts(lambda rows, head=head: head(rows)[0], mapped.features[held])  # type: ignore[misc]
            after_fold()
        return logits

    def corrected(self, logits: Tensor, power: float) -> Tensor:
        """Multiply out-of-fold logits by each fold's attenuation, to this power."""
        if not power:
            return logits
        corrected = torch.empty_like(logits)
        for fold, held in enumerate(self.held_out):
            if fold not in self._attenuations:
                learnt = self._mapped_for(fold).take(~held)
                self._attenuations[fold] = attenuation(learnt.features, learnt.target, self.trainer.num_classes)
            corrected[held] = logits[held] * self._attenuations[fold] ** power
        return corrected

    def nearest_mean_cosines(self) -> Tensor:
        """Return the out-of-fold cosines (N, C) to the class means: the logits of a head before its training."""
        cosines = torch.empty(len(self.examples), self.trainer.num_classes)
        for fold, held in enumerate(self.held_out):
            mapped = self._mapped_for(fold)
            means = class_means(mapped.features[~held], mapped.target[~held], self.trainer.num_classes)
            cosines[held] = mapped.features[held] @ F.normalize(means).T
        return cosines

    def _mapped_for(self, fold: int) -> Examples:
        feature_map = self._maps[fold]
        if not self._keep_rotated:
            return self.examples.mapped(feature_map)
        if fold not in self._rotated:
            self._rotated[fold] = in_parts(feature_map.rotated, self.examples.features)
        return replace(self.examples, features=feature_map.scaled(self._rotated[fold]))
