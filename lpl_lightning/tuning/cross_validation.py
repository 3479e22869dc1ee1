"""Out-of-fold logits of a head: each image is scored by a head, and a feature map, that never saw its fold."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from torch import Tensor

from lpl_lightning.decisions.priors import row_weights, training_prior
from lpl_lightning.functional.folds import counts_of, fold_masks, sample_rows
from lpl_lightning.functional.targets import IGNORE_INDEX, UNKNOWN
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import FeatureMap, class_means
from lpl_lightning.tuning.head_training import Method, default_steps, in_parts, make_room_for, train_head

_MOST_VALUES_IN_FLOAT32 = 2**26  # of all folds' rotated features. More are kept in float16, to halve the memory

Draws = Callable[[Tensor, int], Tensor]
"""Given some training images and an epoch, gives that epoch's order as positions among those images."""
_LEAST_SIGNAL = 0.2  # of a mean's squared length
_MOST_CELLS = 2**17  # two numbers are fitted, which a sample settles
# How far the log of the logits' factor, and the rarest class's offset, are expected to stray from 0.
_SPREADS = np.array([1.0, 3.0])


def shuffled(images: Tensor, epoch: int) -> Tensor:
    return torch.randperm(len(images))


@dataclass(frozen=True)
class FeatureRows:
    """Features (N, D) with their targets, their groups, and their positions in the training split."""

    features: Tensor
    target: Tensor
    groups: Tensor
    images: Tensor

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: Tensor) -> "FeatureRows":
        return FeatureRows(self.features[rows], self.target[rows], self.groups[rows], self.images[rows])


@dataclass(frozen=True)
class HeadTrainer:
    """What all heads of one search share. Each starts from the same seed, so that methods meet the same batches."""

    feature_map: FeatureMap
    head: Head
    steps: int | None
    draws: Draws
    seed: int
    fits_offsets: bool

    @property
    def num_classes(self) -> int:
        return self.head.last.out_features

    def fit_map(self, examples: FeatureRows) -> FeatureMap:
        make_room_for(examples.features)
        torch.default_generator.manual_seed(self.seed)
        feature_map = copy.deepcopy(self.feature_map)
        feature_map.fit(examples.features, examples.target)
        return feature_map

    def train(self, mapped: FeatureRows, method: Method, rate: float) -> tuple[Head, Method]:
        torch.default_generator.manual_seed(self.seed)
        bound = method.bound_to(mapped.target, self.num_classes)
        steps = self.steps or default_steps(len(mapped))
        order = partial(self.draws, mapped.images)
        head = train_head(self.head, mapped.features, mapped.target, bound, rate=rate, steps=steps, order=order)
        return head, bound


class CrossValidation:
    """The folds of some ``rows`` of the examples, each with a feature map fitted to the others.

    The first ``kept`` folds keep their rotated features, which makes further trials fast and costs memory.

    Attributes:
        target: The rows' targets. A single-label image whose class has no image outside its fold cannot be scored,
            and has the class -100 here. Nor can a label whose positives all lie in one fold: it is unknown throughout.
    """

    def __init__(
        self, examples: FeatureRows, trainer: HeadTrainer, num_folds: int, *, rows: Tensor | None = None, kept: int = 0
    ) -> None:
        self.examples = examples
        self.trainer = trainer
        self.rows = torch.arange(len(examples)) if rows is None else rows
        target = examples.target[self.rows]
        self.counts = counts_of(target, trainer.num_classes)
        self.held_out = fold_masks(target, examples.groups[self.rows], num_folds, trainer.seed)
        self.target = target.clone()
        for held in self.held_out if target.ndim == 1 else ():
            learnt = target[~held].bincount(minlength=trainer.num_classes) > 0
            self.target[held & ~learnt[target]] = IGNORE_INDEX
        if target.ndim == 2:
            folds_with_label = sum(((target[held] > 0).any(0) for held in self.held_out), torch.zeros(1))
            self.target.masked_fill_(folds_with_label < 2, UNKNOWN)
        self._maps = [trainer.fit_map(examples.take(self.rows[~held])) for held in self.held_out]
        self._kept = kept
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

    def logits(
        self, method: Method, rate: float, after_fold: Callable[[], None], first: Tensor | None = None
    ) -> Tensor:
        """Return the out-of-fold logits (N, C) of a trained head. ``first`` are the first fold's, if they are known."""
        logits = torch.empty(len(self.rows), self.trainer.num_classes)
        for fold, held in enumerate(self.held_out):
            logits[held] = self.fold_logits(fold, method, rate, after_fold) if fold or first is None else first
        return logits

    def fold_logits(self, fold: int, method: Method, rate: float, after_fold: Callable[[], None]) -> Tensor:
        """Return those of one fold."""
        held = self.held_out[fold]
        head, _ = self.trainer.train(self._mapped(fold, ~held), method, rate)
        after_fold()
        return in_parts(lambda rows: head(rows)[0], self._mapped(fold, held).features)

    def scaled(self, logits: Tensor, power: float) -> Tensor:
        """Multiply out-of-fold logits by each fold's attenuation, to this power."""
        if not power:
            return logits
        scaled = torch.empty_like(logits)
        for fold, held in enumerate(self.held_out):
            scaled[held] = logits[held] * self.attenuation(fold) ** power
        return scaled

    def attenuation(self, fold: int) -> Tensor:
        if fold not in self._attenuations:
            learnt = self._mapped(fold, ~self.held_out[fold])
            self._attenuations[fold] = attenuation(learnt.features, learnt.target, self.trainer.num_classes)
        return self._attenuations[fold]

    def corrected(self, logits: Tensor, power: float) -> Tensor:
        """Scale out-of-fold logits, and add to each fold's the offsets that were fitted on the other folds'."""
        scaled = self.scaled(logits, power)
        if not self.trainer.fits_offsets:
            return scaled
        corrected = torch.empty_like(scaled)
        for held in self.held_out:
            offsets, _ = fit_offsets(scaled, self.target.masked_fill(held, IGNORE_INDEX), self.counts)
            corrected[held] = scaled[held] + offsets
        return corrected

    def nearest_mean_cosines(self) -> Tensor:
        """Return the out-of-fold cosines (N, C) to the class means: the logits of a head before its training."""
        cosines = torch.empty(len(self.rows), self.trainer.num_classes)
        for fold, held in enumerate(self.held_out):
            learnt = self._mapped(fold, ~held)
            means = class_means(learnt.features, learnt.target, self.trainer.num_classes)
            del learnt  # before the next fold's are made
            cosines[held] = self._mapped(fold, held).features @ F.normalize(means).T
        return cosines

    def end_trials(self) -> None:
        """Free the maps and the rotated features. Logits that were corrected before can be corrected again."""
        self._maps.clear()
        self._rotated.clear()

    def _mapped(self, fold: int, mask: Tensor) -> FeatureRows:
        """Return the rows that the mask selects, through the fold's map."""
        feature_map = self._maps[fold]
        examples = self.examples
        rows = self.rows[mask]
        if fold < self._kept:
            rotated = self._rotated_for(fold)
            places = mask.nonzero().flatten()
            features = in_parts(lambda part: feature_map.scaled(rotated[part].to(feature_map.basis)), places)
        else:
            features = in_parts(lambda part: feature_map(examples.features[part]), rows)
        return FeatureRows(features, examples.target[rows], examples.groups[rows], examples.images[rows])

    def _rotated_for(self, fold: int) -> Tensor:
        if fold not in self._rotated:
            feature_map = self._maps[fold]
            is_large = len(self._maps) * len(self.rows) * feature_map.out_features > _MOST_VALUES_IN_FLOAT32
            dtype = torch.float16 if is_large else torch.float32
            features = self.examples.features
            self._rotated[fold] = in_parts(lambda part: feature_map.rotated(features[part]).to(dtype), self.rows)
        return self._rotated[fold]


def attenuation(rows: Tensor, target: Tensor, num_classes: int) -> Tensor:
    """Return, per class, by what factor cosines to its sample mean fall short of those to its true mean.

    The mean m of n rows with within-class variance v has, on average, ``‖m‖² = ‖μ‖² + v/n``. The noise v/n helps the
    class's own training rows and no new one, so no loss on the training rows can see it. The factor is ``‖m‖/‖μ‖``.

    Args:
        rows: Features (N, D).
        target: Class indices (N,).
        num_classes: C. A class without rows gets 1.
    """
    counts = target.bincount(minlength=num_classes)
    square_lengths = class_means(rows, target, num_classes).square().sum(1)
    scatter = rows.square().sum() - (counts * square_lengths).sum()
    variance = scatter.clamp_min(0) / (len(rows) - counts.count_nonzero()).clamp_min(1)
    noise_share = variance / (counts * square_lengths).clamp_min(1e-12)
    signal_share = (1 - noise_share).clamp_min(_LEAST_SIGNAL)
    return signal_share.rsqrt().masked_fill(counts == 0, 1)


def fit_offsets(logits: Tensor, target: Tensor, counts: Tensor) -> tuple[Tensor, float]:
    """Return the offsets b/√n (C,) that give the least class-balanced log loss at the best temperature, and that loss.

    Features are centred on the mean image, and a cosine head has no bias. Where one class dominates, that mean is the
    class's own, so the boundary would run through it. Training cannot mend this: the head knows its images by heart.

    Args:
        logits: Of held-out images, shape (N, C).
        target: Their classes (N,). Negative ones are left out.
        counts: The training images of each class.
    """
    rarity = training_prior(counts.tolist()).rsqrt()
    rarity = ((rarity - rarity.min()) / rarity.max()).masked_fill(counts == 0, 0)
    rows = (target >= 0).nonzero().flatten()
    if not len(rows):
        return torch.zeros(len(counts)), 0.0
    rows = rows[sample_rows(target[rows], _MOST_CELLS // len(counts), seed=0)]
    weights = row_weights(target[rows], torch.ones_like(rarity))
    # The two terms of each logit, less those of the image's own class.
    terms = torch.stack([logits[rows].double(), rarity.expand(len(rows), -1)])
    terms = terms - terms[:, torch.arange(len(rows)), target[rows], None]

    def cost_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        factor = np.exp(values[0])
        scores = factor * terms[0] + values[1] * terms[1]
        loss = float(scores.logsumexp(1) @ weights)
        gradient = ((scores.softmax(1) * terms).sum(2) @ weights).numpy() * [factor, 1]
        return loss + 0.5 * np.square(values / _SPREADS).sum(), gradient + values / _SPREADS**2

    best = minimize(cost_and_gradient, [0.0, 0.0], jac=True, bounds=[(-5, 5), (None, None)], tol=1e-6)
    offsets = (rarity * best.x[1] / np.exp(best.x[0])).float()
    return offsets.masked_fill(counts == 0, offsets.min()), best.fun
