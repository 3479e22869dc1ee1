"""How well promises held on labelled rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lpl_lightning.decisions.abstention import weighted_interval
from lpl_lightning.decisions.counts import Counts
from lpl_lightning.functional.groups import frequency_groups
from lpl_lightning.metrics.intervals import Interval, wilson


class Finding(NamedTuple):
    """A share that was measured, with its 95% interval, and the level that was promised for it, if any."""

    name: str
    found: Interval
    promised: float | None = None

    @property
    def held(self) -> bool | None:
        """False only where the whole interval is below the promise."""
        return None if self.promised is None else self.found.high >= self.promised


def check_answers(
    ranks: Tensor, taxa: Tensor, target: Tensor, groups: Tensor, taxa_of_class: Sequence[Tensor], level: float
) -> list[Finding]:
    """Judge what ``Answers.sure`` gave. A target beyond the model's classes is one that it never saw."""
    seen = target < len(taxa_of_class[0])
    answered = ranks >= 0
    true_taxa = torch.stack(list(taxa_of_class))[ranks.clamp_min(0), target * seen]
    right = seen & (taxa == true_taxa)
    findings = share("answers_right", right, answered & seen, groups, level)
    findings += share("answered", answered, seen, groups)
    if not seen.all():
        findings += share("unseen_refused", ~answered, ~seen, groups)
        findings += share("answers_right_with_unseen", right, answered, groups)
    return findings


def check_labels(given: Tensor, target: Tensor, groups: Tensor, level: float) -> list[Finding]:
    """Judge what ``Answers.sure_labels`` gave. Unknown labels are left out."""
    owners = groups[:, None].expand_as(target)
    findings = share("labels_right", target > 0, given & (target >= 0), owners, level)
    return findings + share("labels_found", given, target > 0, owners)


def check_candidates(
    chosen: Tensor, target: Tensor, groups: Tensor, class_counts: Sequence[int], level: float
) -> list[Finding]:
    """Judge what ``Answers.candidates`` gave, with every class counting the same."""
    seen = target < chosen.shape[1]
    chosen, target, groups = chosen[seen], target[seen], groups[seen]
    covered = chosen.gather(1, target[:, None])[:, 0]
    weights = 1 / target.bincount().double()[target]
    findings = [Finding("covered", weighted_interval(covered, weights, groups), level)]
    rare = frequency_groups(torch.tensor(class_counts))["few"][target]
    if rare.any():
        findings.append(Finding("covered_rare", weighted_interval(covered[rare], weights[rare], groups[rare]), level))
    return findings


def check_counts(counts: Counts, target: Tensor) -> list[Finding]:
    truth = true_counts(target, len(counts.low))
    inside = (counts.low <= truth) & (truth <= counts.high)
    return [Finding("counts_inside", wilson(float(inside.double().mean()), len(inside)), 0.95)]


def true_counts(target: Tensor, num_classes: int) -> Tensor:
    return target.bincount(minlength=num_classes)[:num_classes]


def misplaced(counts: Tensor, truth: Tensor) -> float:
    """Return the share of rows that would have to change class to make the counts true."""
    return float((counts - truth).abs().sum() / (counts.sum() + truth.sum()))


def share(name: str, hits: Tensor, among: Tensor, groups: Tensor, level: float | None = None) -> list[Finding]:
    if not among.any():
        return []
    weights = torch.ones(int(among.sum()), dtype=torch.float64)
    return [Finding(name, weighted_interval(hits[among], weights, groups[among]), level)]
