"""The columns ``answer`` and ``candidates``, and what the user is told about them."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lpl_lightning.data import DataInfo
from lpl_lightning.data.catalog import Taxonomy
from lpl_lightning.decisions.abstention import are_too_many
from lpl_lightning.decisions.answers import Answers
from lpl_lightning.decisions.counts import too_few_to_count
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.options import AnswerOptions
from lpl_lightning.readers.class_tables import read_taxonomy
from lpl_lightning.utilities.messages import LPLError, listing, warn

UNSURE = "unsure"
UNFAMILIAR = "unfamiliar"


class AnswerColumns:
    """Spells out :class:`Answers` under the model's names.

    Attributes:
        header: Some of ``answer``, ``rank``, ``doubt`` and ``candidates``.
        unit: What a row stands for, in the plural.
        ranks: For the classes and then each higher rank, the number of each class's taxon, or -1.
    """

    def __init__(self, model: Classifier, options: AnswerOptions) -> None:
        info = model.known_data
        self._multilabel = info.task == "multi_label"
        _check_possible(model, options, self._multilabel)
        self._options = options
        self._class_names = info.class_names
        self.taxonomy = taxonomy = _taxonomy(options, info)
        own_rank = "label" if "class" in map(str.casefold, taxonomy) else "class"  # biology has a rank of that name
        self._taxa = [(own_rank, info.class_names)]
        self.ranks = [torch.arange(len(info.class_names))]
        for rank, parents in taxonomy.items():
            numbers = {name: number for number, name in enumerate(dict.fromkeys(filter(None, parents)))}
            self._taxa.append((rank, list(numbers)))
            self.ranks.append(torch.tensor([numbers.get(name or "", -1) for name in parents]))
        self.answers = Answers(
            model.decision_rule,
            info.class_counts,
            min_accuracy=options.min_accuracy,
            coverage=options.coverage,
            ranks=self.ranks[1:],
            for_groups=options.by is not None,
        )
        self.unit = "images" if options.by is None else "groups"
        wanted = {
            "answer": options.min_accuracy is not None,
            "rank": options.taxonomy is not None,
            "doubt": options.min_accuracy is not None and not self._multilabel,
            "candidates": options.coverage is not None,
        }
        self.header = [name for name, is_wanted in wanted.items() if is_wanted]
        self._warn_of_limits()

    def cells(self, logits: Tensor) -> list[list[str | None]]:
        columns: dict[str, list[str | None]] = {}
        if "doubt" in self.header:
            columns = self._sure_columns(logits)
        elif "answer" in self.header:
            columns["answer"] = self._joined(self.answers.sure_labels(logits), logits)
        if "candidates" in self.header:
            columns["candidates"] = self._joined(self.answers.candidates(logits), logits)
        return [[columns[name][row] for name in self.header] for row in range(len(logits))]

    def _warn_of_limits(self) -> None:
        """Say where the held-out images fall short of what was asked."""
        answers, options = self.answers, self._options
        held_out = answers.held_out
        basis = f"{len(held_out.target):,} held-out {'groups' if answers.has_groups else 'images'}"
        if answers.lacks_groups:
            warn("The model has no held-out groups of one class each, so single images stand in for them.")
        missing = [] if self._multilabel else (held_out.class_sizes() == 0).nonzero().flatten().tolist()
        if missing:
            names = listing((self._class_names[index] for index in missing), 5)
            warn(f"Nothing is promised for {names}: the model has no held-out image of them.")
        orphans = (torch.stack(self.ranks[1:]) < 0).all(0).nonzero().flatten().tolist() if self.ranks[1:] else []
        if orphans:
            warn(f"The taxonomy gives no parent for {listing((self._class_names[at] for at in orphans), 5)}.")
        if options.min_accuracy is not None and math.isinf(answers.cutoffs[0].confidence):
            best = math.floor(100 * answers.cutoffs[0].best) / 100
            cure = f"Ask for {best:g} or less, or" if best else "For any answer,"
            warn(
                f"--min_accuracy {options.min_accuracy:g} cannot be reached: the model's {basis} vouch for at most "
                f"{best:.0%}, so no class is given as an answer. {cure} train on more images."
            )
        if options.coverage is not None and not answers.candidate_floors.all():
            warn(
                f"For --coverage {options.coverage:g}, the model's {basis} are too few to rule classes out, so the "
                "lists are long. Ask for less, or train on more images."
            )

    def names(self, logits: Tensor) -> list[list[str]]:
        """Return each row's sure class, taxon or labels."""
        if self._multilabel:
            marked = self.answers.sure_labels(logits)
            return [[self._class_names[index] for index in row.nonzero().flatten()] for row in marked]
        return [[name] if name else [] for name in self._sure_columns(logits)["answer"]]

    def about_intervals(self) -> str:
        """Say which counts have an interval, and why the others have none."""
        if self.answers.lacks_groups:
            return (
                "They have no intervals: the model was trained without groups, so its mistakes on new groups are not "
                "known. Train it on a table with that column."
            )
        missing = [self._class_names[at] for at in too_few_to_count(self.answers.held_out).nonzero().flatten()]
        but = f" {listing(missing, 5)} cannot have one: train on more different images of each." if missing else ""
        return f"From low to high is the 95% interval.{but}"

    def summary(self, rows: Iterable[Sequence[object]]) -> list[str]:
        """Say how many of these rows of :meth:`cells` were answered, and how long their lists are."""
        tally: Counter[object] = Counter()
        total = listed = 0
        for row in rows:
            cells = dict(zip(self.header, row, strict=False))
            total += 1
            tally[bool(cells.get("answer")), cells.get("rank") or cells.get("doubt") or None] += 1
            listed += str(cells.get("candidates")).count(";") + 1
        lines = [] if self._options.min_accuracy is None else self._answered_lines(tally, total)
        if self._options.coverage is not None:
            lines.append(
                f"The candidates should hold the true class for {_percent(self._options.coverage)} of the {self.unit}. "
                f"There are {listed / total:.1f} on average."
            )
        return lines

    def _answered_lines(self, tally: Counter, total: int) -> list[str]:
        answered = sum(count for (is_answered, _), count in tally.items() if is_answered)
        line = f"Answered {answered:,} of {total:,} {self.unit} ({answered / total:.0%})"
        if len(self._taxa) > 1:
            line += ": " + ", ".join(f"{tally[True, rank]:,} by {rank}" for rank, _ in self._taxa)
        if answered:
            given = "labels" if self._multilabel else "answers"
            line += f". At least {_percent(self._options.min_accuracy or 0)} of the {given} should be right"
        lines = [line + "."]
        if not self._multilabel and answered < total:
            unsure, unfamiliar = tally[False, UNSURE], tally[False, UNFAMILIAR]
            lines.append(f"No answer: {unsure:,} {UNSURE}, {unfamiliar:,} {UNFAMILIAR} (unlike every class).")
        if are_too_many(tally[False, UNFAMILIAR], total):
            lines.append(
                "So many unfamiliar ones suggest new classes, or images unlike those of training. The promises may "
                "then not hold: label a sample, and check them with lpl test."
            )
        return lines

    def _sure_columns(self, logits: Tensor) -> dict[str, list[str | None]]:
        columns: dict[str, list[str | None]] = {"answer": [], "rank": [], "doubt": []}
        for rank, taxon, familiar in zip(*(part.tolist() for part in self.answers.sure(logits)), strict=True):
            name, taxa = self._taxa[rank]
            columns["answer"].append(taxa[taxon] if rank >= 0 else None)
            columns["rank"].append(name if rank >= 0 else None)
            columns["doubt"].append(None if rank >= 0 else UNSURE if familiar else UNFAMILIAR)
        return columns

    def _joined(self, chosen: Tensor, scores: Tensor) -> list[str | None]:
        """Join each row's chosen names, the likeliest first. Where a name has a semicolon, the cell is a JSON list."""
        sizes = chosen.sum(1)
        order = scores.masked_fill(~chosen, -torch.inf).topk(int(sizes.max())).indices
        cells = []
        for classes, size in zip(order.tolist(), sizes.tolist(), strict=True):
            names = [self._class_names[index] for index in classes[:size]]
            is_plain = not any(";" in name for name in names)
            cells.append((";".join(names) if is_plain else json.dumps(names, ensure_ascii=False)) or None)
        return cells


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _check_possible(model: Classifier, options: AnswerOptions, multilabel: bool) -> None:
    for name in ("coverage", "counts", "taxonomy") if multilabel else ():
        if getattr(options, name) is not None:
            raise LPLError(f"--{name} is for single-label models. A multi-label one takes --min_accuracy and --by.")
    if model.decision_rule.held_out is not None:
        return
    cure = (
        "If its run had validation images, lpl fit --ckpt_path RUN/checkpoints/last.ckpt adds them to that file. "
        "Otherwise train anew with --data.val_fraction 0.1."
    )
    if model.tuning is not None and model.adapters is None:
        cure = "Run its lpl fit again, with several images or groups of each class. Cached features are used again."
    raise LPLError(
        f"--min_accuracy, --coverage and --counts need results on held-out images, and this model has none.\n{cure}"
    )


def _taxonomy(options: AnswerOptions, info: DataInfo) -> Taxonomy:
    """Leave out a rank that has all classes in one taxon. It would answer everything, and say nothing."""
    if options.taxonomy is None:
        return {}
    is_stored = isinstance(options.taxonomy, str) and options.taxonomy == "stored"
    taxonomy = info.taxonomy if is_stored else read_taxonomy(options.taxonomy, info.class_names)
    if not taxonomy:
        raise LPLError("The training data gave no ranks. Give --taxonomy a table of classes and their parents.")
    return {rank: parents for rank, parents in taxonomy.items() if len(set(parents)) > 1}
