"""Sure answers, candidates and counts for one model, each calibrated on the held-out logits that the model stores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from lpl_lightning.decisions.abstention import Abstention, Cutoff, Familiarity, label_cutoff, new_clusters
from lpl_lightning.decisions.counts import CountEstimate, estimate_counts
from lpl_lightning.decisions.held_out import HeldOut, lower_quantile, pooled, unpack
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.decisions.rule import Calibration, DecisionRule, Decisions
from lpl_lightning.decisions.thresholds import frequency_bands
from lpl_lightning.metrics.counters import threshold_logits

_MISSES_PER_BAND = 30


class Answers:
    """Its methods take a model's plain logits (N, C), in float64 on the CPU.

    Args:
        rule: The model's. It must have held-out logits.
        class_counts: Training images per class.
        min_accuracy: The share of answers that must be right, for :meth:`sure` or :meth:`sure_labels`.
        coverage: The share of sets that must hold the true class, for :meth:`candidates`.
        ranks: For each rank above the classes, the finest first, the number of each class's taxon, or -1.
        for_groups: The rows to answer for are pooled groups.

    Attributes:
        held_out: What the promises are calibrated on.
        has_groups: Whether its rows are pooled groups. Where the model has none to pool, single images stand in.
        lacks_groups: Whether they do.
    """

    def __init__(
        self,
        rule: DecisionRule,
        class_counts: Sequence[int],
        *,
        min_accuracy: float | None = None,
        coverage: float | None = None,
        ranks: Sequence[Tensor] = (),
        for_groups: bool = False,
    ) -> None:
        assert rule.held_out is not None
        images = unpack(rule.held_out)
        groups = pooled(images) if for_groups else None
        self.held_out = groups or images
        self.has_groups = groups is not None
        self.lacks_groups = for_groups and groups is None
        self._rule = rule
        self._class_counts = class_counts
        self._min_accuracy = min_accuracy
        self._coverage = coverage
        self._ranks = ranks
        self._calibrated = rule.calibration(class_counts)

    @property
    def cutoffs(self) -> list[Cutoff]:
        """From what confidence it answers: for the classes, and for each rank."""
        return [self._label_cutoff] if self.held_out.target.ndim == 2 else self._abstention.cutoffs

    def sure(self, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's rank and taxon as :meth:`Abstention.answers` does, and whether it is like any class."""
        familiar = self.familiarity.admits(logits)
        return *self._abstention.answers(self._calibrated(logits), familiar), familiar

    def sure_labels(self, logits: Tensor) -> Tensor:
        """Mark the labels (N, C) of multi-label data that are sure enough."""
        return self._given(logits) & (logits >= self._label_cutoff.confidence)

    def candidates(self, logits: Tensor) -> Tensor:
        """Mark the classes (N, C) that each row may be."""
        likelihoods = self.likelihoods(logits)
        chosen = likelihoods >= self.candidate_floors
        for scores in (likelihoods, self._calibrated(logits)):
            chosen.scatter_(1, scores.argmax(1, keepdim=True), True)
        return chosen

    def likelihoods(self, logits: Tensor) -> Tensor:
        """Return the probabilities for equally likely classes."""
        return self._balanced(logits).softmax(1)

    def counts(self, likelihoods: Tensor, known: Tensor | None = None) -> CountEstimate:
        """``known`` (N,) has the classes that people have given, and -1 for the other rows."""
        known = torch.full((len(likelihoods),), -1) if known is None else known
        estimate = estimate_counts(likelihoods, self._balanced_held_out, known)
        return estimate.without_intervals(torch.tensor(self.lacks_groups and bool((known < 0).any())))

    def new_clusters(self, logits: Tensor) -> list[list[int]]:
        """Return sets of rows that may be of classes that the model lacks."""
        return new_clusters(logits, self.held_out, self.familiarity)

    @cached_property
    def familiarity(self) -> Familiarity:
        return Familiarity(self.held_out)

    @cached_property
    def candidate_floors(self) -> Tensor:
        assert self._coverage is not None
        return candidate_floors(self._balanced_held_out, torch.tensor(self._class_counts), self._coverage)

    @cached_property
    def _balanced_held_out(self) -> HeldOut:
        return replace(self.held_out, logits=self._balanced(self.held_out.logits))

    @cached_property
    def _abstention(self) -> Abstention:
        """Unless the user has said what the mix of classes will be, both an even one and training's must do."""
        assert self._min_accuracy is not None
        training = training_prior(self._class_counts)
        mixes = [torch.ones_like(training), training] if self._rule.prior is None else [self._rule.prior]
        logits = self.held_out.logits
        calibrated = replace(self.held_out, logits=self._calibrated(logits))
        return Abstention(calibrated, self.familiarity.admits(logits), self._min_accuracy, mixes, self._ranks)

    @cached_property
    def _label_cutoff(self) -> Cutoff:
        assert self._min_accuracy is not None
        return label_cutoff(self.held_out, self._given(self.held_out.logits), self._min_accuracy)

    @cached_property
    def _balanced(self) -> Calibration:
        rule = self._rule
        if rule.record is None or self.has_groups:  # pooling changes how sure the logits are
            rule = DecisionRule(method=rule.method)
            rule.fit(Decisions(), self.held_out, self._class_counts, fitted_on="stored")
        return Calibration(rule.fitted("temperature"), -rule.learnt_prior(self._class_counts).log())

    def _given(self, logits: Tensor) -> Tensor:
        return logits >= threshold_logits(self._rule.thresholds(), logits.shape[1])


def candidate_floors(held_out: HeldOut, class_counts: Tensor, level: float) -> Tensor:
    """Return the probability (C,) from which each class is a candidate. It is 0 where the rows are too few to say.

    Classes of like training frequency share a floor, and count alike in it. The likeliest class is always a candidate.

    Args:
        held_out: With logits that are calibrated for equally likely classes.
        class_counts: Training images per class.
        level: The share of sets that must hold the true class.
    """
    probabilities = held_out.logits.softmax(1)
    own = probabilities.gather(1, held_out.target[:, None])[:, 0]
    own = own.masked_fill(probabilities.argmax(1) == held_out.target, 1)
    sizes = held_out.independent_sizes()
    bands = frequency_bands(class_counts, sizes.round().long(), round(_MISSES_PER_BAND / (1 - level)))
    weights = held_out.weights()
    floors = torch.zeros(len(class_counts), dtype=torch.float64)
    for band in bands.unique():
        members = bands == band
        rows = members[held_out.target]
        seen = sizes[members & (sizes > 0)]
        worth = float(len(seen) ** 2 / (1 / seen).sum())
        misses = 1 - level * (worth + 1) / worth
        if misses >= 0:
            floors[members] = lower_quantile(own[rows], weights[rows], misses)
    return floors
