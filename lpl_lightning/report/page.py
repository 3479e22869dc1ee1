"""One self-contained HTML page for a run or a comparison. Its words and markup are in ``templates/``."""

import base64
import hashlib
import os
import re
import tempfile
import weakref
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, FunctionLoader, UndefinedError
from markupsafe import Markup, escape

from lpl_lightning.report import plots
from lpl_lightning.report.shared_images import on_shared_images
from lpl_lightning.runs import summary, tables
from lpl_lightning.runs.outcomes import (
    LARGE,
    MOST_EXAMPLES,
    NO_CLASS,
    SMALL,
    as_jpeg,
    commonest_confusions,
    count_confusions,
    outline_of,
    picture_of,
)
from lpl_lightning.runs.provenance import READ_FROM
from lpl_lightning.runs.results import (
    COMPARISON,
    DETAILS,
    METRICS,
    REVIEW,
    Details,
    ImageResults,
    SplitScores,
    compared_score,
    difference_between,
    mean_score,
    place_of,
    read_image_results,
    read_json,
    shown_stage,
    with_differences,
)
from lpl_lightning.tuning.table import candidate_rows, dropped_early, race_rows
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, TextTable, explaining, percent, printable, without_empty_columns

_FEW_IMAGES = 50  # to train on
_LONGEST_NAME = 120
_SAME_OUTLINE = 0.97


@dataclass(frozen=True)
class Subject:
    """A run or a comparison. Where the page shows a single run of a comparison, that is the best method's first.

    Attributes:
        folder: The one that was given, or "" if several were.
        runs: Each method's details, by seed. A lone run's method is "".
        methods: The rows of a comparison, and otherwise none.
        run_folder: The single run's.
        details: The single run's.
        metrics: The single run's.
    """

    folder: files.Location
    runs: plots.Runs
    methods: list[dict[str, Any]]
    run_folder: files.Location
    details: Details
    metrics: dict[str, float]

    @property
    def class_names(self) -> list[str]:
        return self.details["data"]["class_names"]

    @property
    def class_counts(self) -> list[int]:
        return self.details["data"]["class_counts"]

    @property
    def multilabel(self) -> bool:
        return self.scores.multilabel

    @property
    def tuning(self) -> dict[str, Any]:
        return self.details.get("tuning_record") or {}

    @property
    def stage(self) -> str:
        return shown_stage(self.details)

    @cached_property
    def scores(self) -> SplitScores:
        """The single run's, on the split that is shown."""
        return self.scores_of(self.stage)

    def scores_of(self, stage: str) -> SplitScores:
        return SplitScores(self.metrics, self.details, stage)

    @cached_property
    def class_scores_by_method(self) -> dict[str, np.ndarray]:
        """Each class's recall or average precision, as a mean over the seeds. The best method comes first."""
        means = plots.seed_means(self.runs, plots.class_scores_of)
        methods = sorted(self.runs, key=lambda method: self.best is None or method != self.best["method"])
        return {method: means.get(method, np.full(len(self.class_names), np.nan)) for method in methods}

    @property
    def class_scores(self) -> np.ndarray:
        return next(iter(self.class_scores_by_method.values()))

    @property
    def best(self) -> dict[str, Any] | None:
        return _best_of(self.methods)

    @cached_property
    def image_results(self) -> ImageResults:
        return read_image_results(self.run_folder, self.stage)

    def weakest_first(self) -> list[int]:
        """Order the classes by their score and, among equals, by how many images show it. Unscored ones come last."""
        images = self.scores.recorded.get("classes", {}).get("support", self.class_counts)
        return np.lexsort((-np.array(images), self.class_scores)).tolist()

    def weak_classes(self) -> list[int]:
        """Return the classes that are weaker than the best, the weakest first."""
        values = self.class_scores
        best = np.nan_to_num(values).max()
        return [index for index in self.weakest_first() if values[index] < best]

    def unscored_classes(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.class_scores)).tolist()

    def with_few_images(self, classes: list[int]) -> list[int]:
        return [index for index in classes if self.class_counts[index] < _FEW_IMAGES]

    def taken_for(self) -> list[list[int] | None]:
        """Return, for each class, what it is most often taken for, and in how many images."""
        outcomes = self.image_results.outcomes
        if "taken_for" in self.scores.recorded or outcomes is None:
            return self.scores.recorded.get("taken_for", [])
        return commonest_confusions(count_confusions(outcomes), len(self.class_names))  # format 2 did not count them

    def gain_over(self, baselines: Collection[str]) -> dict[str, Any] | None:
        """Return the difference between the best other method and the first that has one of these names."""
        scored = [method for method in self.methods if method["difference"] is not None]
        baseline = next((method for method in scored if method["method"] in baselines), None)
        rival = max((method for method in scored if method is not baseline), key=mean_score, default=None)
        if baseline is None or rival is None:
            return None
        return difference_between(self.folder, rival, baseline) | {
            "rival": rival["method"],
            "baseline": baseline["method"],
        }

    def comparison_table(self) -> TextTable:
        score = tables.LONG_TITLES.get(compared_score(self.best or {"runs": []}) or "")
        return _deciding_first(tables.comparison_rows(self.methods, tables.LONG_TITLES), "method", score)

    def race_table(self) -> TextTable:
        rows = race_rows(self.tuning["race"], self.tuning["score"])
        return _deciding_first(rows, *rows[0][:2])

    def candidate_table(self, candidates: list[dict[str, Any]]) -> TextTable:
        rows = candidate_rows(self.tuning | {"candidates": candidates})
        return _deciding_first(rows, *rows[0][:3])


def read_subject(folder: files.Location, *others: files.Location) -> Subject:
    if others:
        scratch = tempfile.TemporaryDirectory()
        subject = _compared("", _rows_of_runs([folder, *others], scratch.name))
        weakref.finalize(subject, scratch.cleanup)
        return subject
    if files.is_file(files.join(folder, COMPARISON)):
        return _compared(folder, read_json(files.join(folder, COMPARISON))["methods"])
    details = _read_details(folder)
    return Subject(folder, {"": [details]}, [], folder, details, read_json(files.join(folder, METRICS)))


def _compared(folder: files.Location, methods: list[dict[str, Any]]) -> Subject:
    finished = (method for method in methods if method["runs"])
    runs = {each["method"]: [_read_details(place_of(folder, run)) for run in each["runs"]] for each in finished}
    methods = with_differences(folder, methods)
    best = _best_of(methods)
    if best is None:
        raise LPLError(f"No run of the comparison in {folder} has finished yet.")
    first = best["runs"][0]
    return Subject(folder, runs, methods, place_of(folder, first), runs[best["method"]][0], first["scores"])


def _rows_of_runs(folders: Sequence[files.Location], scratch: str) -> list[dict[str, Any]]:
    """Describe finished runs as the rows of a comparison. The split that each one's report shows is its test split."""
    rows: list[dict[str, Any]] = []
    kinds = []
    all_details: list[Details] = list(map(_read_details, folders))
    for place, (folder, title, details) in enumerate(zip(folders, _titles(folders), all_details, strict=True)):
        if any(files.same_place(folder, earlier) for earlier in folders[:place]):
            raise LPLError(f"{folder} is given twice. Give each run once.")
        if details["data"]["task"] != all_details[0]["data"]["task"]:
            raise LPLError(f"Of {folders[0]} and {folder}, only one is multi-label. Make a report of each.")
        metrics = read_json(files.join(folder, METRICS))
        prefix = f"{shown_stage(details)}/"
        shown = {f"test/{key.removeprefix(prefix)}": value for key, value in metrics.items() if key.startswith(prefix)}
        if not shown:
            raise LPLError(f"The run in {folder} has no scores to compare. Leave it out.")
        rows.append(
            {"method": title, "setting": "", "runs": [{"folder": os.fspath(folder), "scores": metrics | shown}]}
        )
        kinds.append(SplitScores(metrics, details, shown_stage(details)).kind)
    for row, kind in zip(rows, kinds, strict=True) if len(set(kinds)) > 1 else ():
        row["method"] += f" ({kind.replace('out-of-fold', 'cross-validation')})"
    shared = on_shared_images(folders, all_details, scratch) or [{}] * len(rows)
    return [row | entry for row, entry in zip(rows, shared, strict=True)]


def _titles(folders: Sequence[files.Location]) -> list[str]:
    """The folder of ``lpl test`` goes by its run's name too."""
    names = [files.name_of(folder) for folder in folders]
    names = [
        f"{files.name_of(files.parent(at))}/test" if name == "test" else name
        for at, name in zip(folders, names, strict=True)
    ]
    return names if len(set(names)) == len(names) else [os.fspath(folder) for folder in folders]


def _read_details(folder: files.Location) -> dict[str, Any]:
    if not files.is_file(files.join(folder, DETAILS)):
        if files.is_file(files.join(folder, COMPARISON)):
            raise LPLError(f"{folder} is a comparison. Give it alone, or give the folders of runs inside it.")
        raise LPLError(f"{folder} has no finished run or comparison. Give the folder that lpl fit or compare named.")
    details = read_json(files.join(folder, DETAILS))
    if details["data"] is None:
        raise LPLError(f"The run in {folder} has no per-class results: its model is not one of our classifiers.")
    return details


def _best_of(methods: list[dict[str, Any]]) -> dict[str, Any] | None:
    finished = [method for method in methods if method["runs"]]
    return max(finished, key=lambda method: (method["difference"] or {}).get("verdict") == "best", default=None)


def _deciding_first(table: TextTable, *titles: str | None) -> TextTable:
    """Put these columns and the verdict first, where a phone shows them."""
    leading = [*titles, "verdict", "classes", "against the best", "95% interval"]
    order = [table[0].index(title) for title in dict.fromkeys([*leading, *table[0]]) if title in table[0]]
    return [[row[column] for column in order] for row in table]


def report_page(folder: files.Location, *others: files.Location, images: bool = True) -> str:
    """Return the page for what ``lpl fit`` or ``lpl compare`` wrote to ``folder``, or one that compares several runs.

    Without ``images``, it has neither the images nor their file names.
    """
    script = asset("page.js")
    places = " or ".join(map(str, [folder, *others]))
    with explaining(
        (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, UndefinedError),
        f"The results in {places} are incomplete or damaged",
        "Run again.",
    ):
        subject = read_subject(folder, *others)
        *earlier, last = subject.runs if others else [files.name_of(folder)]
        page = _TEMPLATES.get_template("page.html").render(
            subject=subject,
            title=f"{', '.join(earlier)} and {last}" if earlier else last,
            gallery=Gallery(subject, images=images),
            draw=lambda plot, title: Markup(plots.inline_svg(plot, subject.runs, title) or ""),
            plot_answers=lambda _: plots.answers(subject.image_results.outcomes),
            style=Markup(asset("page.css")),
            script=Markup(script),
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        return summary.in_words_for(subject.details, page)


def asset(name: str) -> str:
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


class Gallery:
    """The pictures of a page. A card is a stored example with its ``jpeg``, which is None if the file has gone.

    Attributes:
        scored: The examples of the split that is shown, by kind.
        trained: Those of the cross-validation.
    """

    def __init__(self, subject: Subject, *, images: bool) -> None:
        self.images = images
        self.scored = subject.image_results.examples
        self.trained = read_image_results(subject.run_folder, "cv").examples if subject.details.get("cv") else {}
        self._classes_shown: set[int] = set()

    def cards(self, examples: list[dict[str, Any]]) -> list[dict[str, Any]]:
        cards = []
        for example in examples if self.images else ():
            picture = picture_of(example, LARGE)
            classes = [index for index in dict.fromkeys([example["given"], example["said"]]) if index != NO_CLASS]
            cards.append(
                example | {"picture": picture, "jpeg": picture and as_jpeg(picture, LARGE), "classes": classes}
            )
            self._classes_shown.update(classes if picture else ())
        return cards

    def distinct_cards(self, examples: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Of pictures with the same mistake that look the same, only the first is shown."""
        distinct = []
        outlines: dict[tuple[int, int], list[np.ndarray]] = {}
        for card in self.cards(examples[:MOST_EXAMPLES]):
            earlier = outlines.setdefault((card["given"], card["said"]), [])
            if card["picture"] is not None:
                outline = outline_of(card["picture"])
                if any(outline @ other > _SAME_OUTLINE for other in earlier):
                    continue
                earlier.append(outline)
            distinct.append(card)
        return distinct

    def class_examples(self) -> dict[int, list[str]]:
        """Return small JPEGs of each class that a card has named so far."""
        jpegs: dict[int, list[str]] = {}
        for examples in (self.scored, self.trained):
            wanted = self._classes_shown - jpegs.keys()
            for example in examples.get("classes", []):
                if example["given"] in wanted and (picture := picture_of(example, SMALL)):
                    jpegs.setdefault(example["given"], []).append(as_jpeg(picture, SMALL))
        return jpegs


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"


def _marked(text: str, tag: str, pattern: str) -> Markup:
    """Put the tag around each match."""
    return Markup(re.sub(pattern, rf"<{tag}>\g<0></{tag}>", str(escape(text))))


# As in a browser, any run of white space in a template is one space.
_TEMPLATES = Environment(
    loader=FunctionLoader(lambda name: " ".join(asset(name).split())), autoescape=True, finalize=printable
)
_TEMPLATES.filters |= {
    "at": lambda values, places: [values[place] for place in places],
    "basename": os.path.basename,
    "counted": summary.counted,
    "marked": _marked,
    "number": "{:,}".format,
    "of_100": summary.of_100,
    "percent": percent,
    "shortened": _shortened,
}
_TEMPLATES.globals.update(
    compared_score=compared_score,
    dropped_early=dropped_early,
    mean_score=mean_score,
    plots=plots,
    read_from=READ_FROM,
    review_file=REVIEW,
    summary=summary,
    tables=tables,
    without_empty_columns=without_empty_columns,
)
