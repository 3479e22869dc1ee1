"""What ``lpl test`` says of answers, candidates and counts: it predicts as ``lpl predict`` would, and compares."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lpl_lightning.decisions.abstention import weighted_interval
from lpl_lightning.decisions.counts import NO_BOUND, CountEstimate
from lpl_lightning.decisions.held_out import pooled_target
from lpl_lightning.functional.bounds import frequency_groups
from lpl_lightning.metrics.intervals import Interval, wilson
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.options import AnswerOptions, CheckOptions, PredictOptions
from lpl_lightning.prediction.rows import PredictionTable
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import aligned, quietly, show

PROMISES = "promises.json"

_TITLES = {
    "top1": "Top class right",
    "top1_with_unseen": "  with unseen classes as mistakes",
    "answers_right": "Answers right",
    "answered": "Answered, of known classes",
    "unseen_refused": "Unseen classes refused",
    "answers_right_with_unseen": "Answers right, with unseen classes",
    "labels_right": "Given labels right",
    "labels_found": "True labels given",
    "covered": "True class among the candidates",
    "covered_rare": "  of rare classes",
    "counts_inside": "True counts inside their intervals",
}


class CheckedShare(NamedTuple):
    """A share that was measured, with its 95% interval, the number of cases, and the level promised, if any."""

    name: str
    found: Interval
    size: int
    promised: float | None = None

    @property
    def held(self) -> bool | None:
        """False only where the whole interval is below the promise."""
        return None if self.promised is None else self.found.high >= self.promised


def check_answers(
    ranks: Tensor, taxa: Tensor, target: Tensor, groups: Tensor, taxa_of_class: Sequence[Tensor], level: float
) -> list[CheckedShare]:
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


def check_labels(given: Tensor, target: Tensor, groups: Tensor, level: float) -> list[CheckedShare]:
    """Judge what ``Answers.sure_labels`` gave. Unknown labels are left out."""
    owners = groups[:, None].expand_as(target)
    findings = share("labels_right", target > 0, given & (target >= 0), owners, level)
    return findings + share("labels_found", given, target > 0, owners)


def check_candidates(
    chosen: Tensor, target: Tensor, groups: Tensor, class_counts: Sequence[int], level: float
) -> list[CheckedShare]:
    """Judge what ``Answers.candidates`` gave, with every class counting the same."""
    seen = target < chosen.shape[1]
    chosen, target, groups = chosen[seen], target[seen], groups[seen]
    covered = chosen.gather(1, target[:, None])[:, 0]
    weights = 1 / target.bincount().double()[target]
    findings = [CheckedShare("covered", weighted_interval(covered, weights, groups), len(target), level)]
    rare = frequency_groups(torch.tensor(class_counts))["few"][target]
    if rare.any():
        found = weighted_interval(covered[rare], weights[rare], groups[rare])
        findings.append(CheckedShare("covered_rare", found, int(rare.sum()), level))
    return findings


def check_counts(counts: CountEstimate, truth: Tensor) -> list[CheckedShare]:
    inside = ((counts.low <= truth) & (truth <= counts.high))[counts.high != NO_BOUND]
    if not len(inside):
        return []
    return [CheckedShare("counts_inside", wilson(float(inside.double().mean()), len(inside)), len(inside), 0.95)]


def true_counts(target: Tensor, num_classes: int) -> Tensor:
    return target.bincount(minlength=num_classes)[:num_classes]


def misplaced(counts: Tensor, truth: Tensor) -> float:
    """Return the share of rows that would have to change class to make the counts true."""
    return float((counts - truth).abs().sum() / (counts.sum() + truth.sum()))


def share(name: str, hits: Tensor, among: Tensor, groups: Tensor, level: float | None = None) -> list[CheckedShare]:
    if not among.any():
        return []
    weights = torch.ones(int(among.sum()), dtype=torch.float64)
    return [CheckedShare(name, weighted_interval(hits[among], weights, groups[among]), len(weights), level)]


class PromiseCheck(Callback):
    """Judges a Trainer's ``predict`` on the test split. The ``test`` before it refuses what cannot be done."""

    def __init__(self, options: CheckOptions, folder: str) -> None:
        self.options = PredictOptions(**{field.name: getattr(options, field.name) for field in fields(AnswerOptions)})
        self.folder = folder

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._split = trainer.datamodule.splits[stage]
        with quietly() if stage == "test" else nullcontext():  # its warnings come once, when it predicts
            self._table = PredictionTable(pl_module, self.options, trainer.datamodule, self._split, use_labels=False)
        self.logits: list[Tensor] = []

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self._table.add(outputs)
            self.logits.append(pl_module._step.predicted_logits.cpu())

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        lines = self._table.finish()
        unit = "images" if self._table.groups is None else "groups"
        logits, target, groups = self._cases(pl_module)
        findings = self._findings(pl_module, logits, target, groups)
        if self._table.counts is not None:
            parts, estimates = zip(*self._table.counts.estimates, strict=True)
            estimate = CountEstimate(*map(torch.cat, zip(*estimates, strict=True)))
            truth, on_top = (
                torch.cat([true_counts(classes[rows], logits.shape[1]) for rows in parts])
                for classes in (target, pl_module.decided_logits(logits).argmax(1))
            )
            findings += check_counts(estimate, truth)
            errors = [misplaced(counts, truth) for counts in (estimate.count, on_top)]
            lines.append(
                f"The counts are off by {errors[0]:.1%} of all {unit}. "
                f"Counting the top classes would be off by {errors[1]:.1%}."
            )
        path = files.join(self.folder, PROMISES)
        shares = {
            each.name: each.found._asdict() | {"of": each.size, "promised": each.promised, "held": each.held}
            for each in findings
        }
        files.write_text(path, json.dumps({unit: len(target), **shares}, indent=2) + "\n")
        show("", aligned(_table(findings, f"For {unit}, in percent")), "", *lines, f"Saved in {path}")

    def _cases(self, model: Classifier) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits and the targets of what is answered for, and the sets within which those are alike."""
        split = self._split
        target = split.labels.target(model.task == "multi_label").long()
        if self._table.groups is not None:
            target = pooled_target(target, self._table.groups.of_image)
            return self._table.pool.logits(), target, torch.arange(len(target))
        groups = torch.arange(len(split)) if split.groups is None else torch.from_numpy(split.groups)
        return torch.cat(self.logits).double(), target, groups.unique(return_inverse=True)[1]

    def _findings(self, model: Classifier, logits: Tensor, target: Tensor, groups: Tensor) -> list[CheckedShare]:
        findings = []
        if target.ndim == 1:
            top = model.decided_logits(logits).argmax(1)
            findings += share("top1", top == target, target < logits.shape[1], groups)
            if (target >= logits.shape[1]).any():
                findings += share("top1_with_unseen", top == target, target >= 0, groups)
        promised, level, coverage = self._table.promised, self.options.min_accuracy, self.options.coverage
        if promised is None:
            return findings
        if level is not None and target.ndim == 2:
            findings += check_labels(promised.answers.sure_labels(logits), target, groups, level)
        elif level is not None:
            ranks, taxa, _ = promised.answers.sure(logits)
            findings += check_answers(ranks, taxa, target, groups, promised.ranks, level)
        if coverage is not None:
            chosen = promised.answers.candidates(logits)
            findings += check_candidates(chosen, target, groups, model.known_data.class_counts, coverage)
        return findings


def _table(findings: list[CheckedShare], title: str) -> list[list[str]]:
    rows = [[title, "out of", "found", "95% interval", "promised", ""]]
    for finding in findings:
        value, low, high = (f"{100 * end:.1f}" for end in finding.found)
        cells = ["", ""]
        if finding.promised is not None:
            verdict = "held" if finding.found.value >= finding.promised else "within chance"
            cells = [f"{100 * finding.promised:g}", verdict if finding.held else "NOT held"]
        rows.append([_TITLES[finding.name], f"{finding.size:,}", value, f"{low} to {high}", *cells])
    return rows
