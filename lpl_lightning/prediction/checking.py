"""What ``lpl test`` says of the promises: it predicts as ``lpl predict`` would, and compares with the labels."""

import json
from dataclasses import fields
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.decisions import checking
from lpl_lightning.decisions.checking import Finding
from lpl_lightning.decisions.pooling import pooled_target
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.options import CheckOptions, Options, Promises
from lpl_lightning.prediction.rows import Outputs, Row, Rows
from lpl_lightning.terminal import aligned

PROMISES = "promises.json"

_TITLES = {
    "top1": "Top class right",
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


class PromiseCheck(Callback):
    """Judges a Trainer's ``predict`` on the test split. The ``test`` before it refuses what cannot be done."""

    def __init__(self, options: CheckOptions, folder: str) -> None:
        self.options = Options(**{field.name: getattr(options, field.name) for field in fields(Promises)})
        self.folder = folder

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._split = trainer.datamodule.splits[stage]
        self._rows = Rows(pl_module, self.options, self._split, trainer.datamodule.reader)
        self._found: list[Row] = []
        self._logits: list[Tensor] = []
        self._done = 0
        for line in self._rows.warnings() if stage == "predict" else ():
            rank_zero_warn(line)

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self._found += self._rows.of(self._done, Outputs(outputs, pl_module._predicted_logits))
            self._logits.append(pl_module._predicted_logits.cpu())
            self._done += len(outputs)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        for rows in self._rows.of_groups():
            self._found += rows
        lines = self._rows.finish(self._found)
        logits, target, groups = self._cases(pl_module)
        findings = self._findings(pl_module, logits, target, groups)
        if self._rows.counts is not None and self._rows.counts.estimate is not None:
            truth = checking.true_counts(target, logits.shape[1])
            on_top = checking.true_counts(pl_module.decided_logits(logits).argmax(1), logits.shape[1])
            errors = [checking.misplaced(counts, truth) for counts in (self._rows.counts.estimate.count, on_top)]
            lines.append(
                f"The counts misplace {errors[0]:.1%}. Counting the top classes would misplace {errors[1]:.1%}."
            )
        unit = "images" if self._rows.groups is None else "groups"
        path = files.join(self.folder, PROMISES)
        files.write_text(path, json.dumps({unit: len(target)} | _as_plain_data(findings), indent=2) + "\n")
        print("\n".join(["", aligned(_table(findings, f"{len(target):,} {unit}, in percent")), "", *lines]))
        print(f"Saved in {path}")

    def _cases(self, model: Classifier) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits and the targets of what is answered for, and the sets within which those are alike."""
        split = self._split
        target = split.labels.target(model.task == "multi_label").long()
        if self._rows.groups is not None:
            target = pooled_target(target, self._rows.groups.of_image)
            return self._rows.pooled_logits(), target, torch.arange(len(target))
        groups = torch.arange(len(split)) if split.groups is None else torch.from_numpy(split.groups)
        return torch.cat(self._logits).double(), target, groups.unique(return_inverse=True)[1]

    def _findings(self, model: Classifier, logits: Tensor, target: Tensor, groups: Tensor) -> list[Finding]:
        assert model.data_info is not None
        findings = []
        if target.ndim == 1:
            top = model.decided_logits(logits).argmax(1)
            findings += checking.share("top1", top == target, target < logits.shape[1], groups)
        promised, level, coverage = self._rows.promised, self.options.min_accuracy, self.options.coverage
        if promised is None:
            return findings
        if level is not None and target.ndim == 2:
            findings += checking.check_labels(promised.answers.sure_labels(logits), target, groups, level)
        elif level is not None:
            ranks, taxa, _ = promised.answers.sure(logits)
            findings += checking.check_answers(ranks, taxa, target, groups, promised.ranks, level)
        if coverage is not None:
            chosen = promised.answers.candidates(logits)
            findings += checking.check_candidates(chosen, target, groups, model.data_info.class_counts, coverage)
        if self._rows.counts is not None and self._rows.counts.estimate is not None:
            findings += checking.check_counts(self._rows.counts.estimate, target)
        return findings


def _table(findings: list[Finding], title: str) -> list[list[str]]:
    rows = [[title, "found", "95% interval", "promised", ""]]
    for finding in findings:
        value, low, high = (f"{100 * end:.1f}" for end in finding.found)
        cells = ["", ""]
        if finding.promised is not None:
            verdict = "held" if finding.found.value >= finding.promised else "within chance"
            cells = [f"{100 * finding.promised:g}", verdict if finding.held else "NOT held"]
        rows.append([_TITLES[finding.name], value, f"{low} to {high}", *cells])
    return rows


def _as_plain_data(findings: list[Finding]) -> dict[str, Any]:
    return {each.name: each.found._asdict() | {"promised": each.promised, "held": each.held} for each in findings}
