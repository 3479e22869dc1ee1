"""Reading what a report is about: a run's folder, a comparison's, or several runs'."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpl_lightning import files
from lpl_lightning.errors import LPLError
from lpl_lightning.report import plots
from lpl_lightning.report.differences import place_of, with_differences
from lpl_lightning.report.markup import name
from lpl_lightning.report.results import COMPARISON, DETAILS, METRICS, read_json
from lpl_lightning.report.split_scores import Details, SplitScores, shown_stage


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
    def multilabel(self) -> bool:
        return self.details["data"]["task"] == "multi_label"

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
        means = {}
        for method in sorted(self.runs, key=lambda method: self.best is None or method != self.best["method"]):
            seeds = [SplitScores({}, run, shown_stage(run)).per_class for run in self.runs[method]]
            known = [values for values in seeds if values is not None]
            means[method] = plots.nanmean(np.array(known), 0) if known else np.full(len(self.class_names), np.nan)
        return means

    @property
    def class_scores(self) -> np.ndarray:
        return next(iter(self.class_scores_by_method.values()))

    @property
    def best(self) -> dict[str, Any] | None:
        return _best_of(self.methods)

    @property
    def whose(self) -> str:
        """A sentence in HTML that says which run of a comparison is the single one."""
        if self.best is None:
            return ""
        return f" From {'the first run of ' if len(self.best['runs']) > 1 else ''}{name(self.best['method'])}."


def read_subject(folder: files.Location, *others: files.Location) -> Subject:
    if others:
        return _compared("", _rows_of_runs([folder, *others]))
    if files.is_file(files.join(folder, COMPARISON)):
        return _compared(folder, read_json(files.join(folder, COMPARISON))["methods"])
    details = _read_details(folder)
    return Subject(folder, {"": [details]}, [], folder, details, read_json(files.join(folder, METRICS)))


def _compared(folder: files.Location, methods: list[dict[str, Any]]) -> Subject:
    runs = {}
    for method in methods:
        if method["runs"]:
            runs[method["method"]] = [_read_details(place_of(folder, run)) for run in method["runs"]]
    methods = with_differences(folder, methods)
    best = _best_of(methods)
    if best is None:
        raise LPLError(f"No run of the comparison in {folder} has finished yet.")
    first = best["runs"][0]
    return Subject(folder, runs, methods, place_of(folder, first), runs[best["method"]][0], first["scores"])


def _rows_of_runs(folders: Sequence[files.Location]) -> list[dict[str, Any]]:
    """Describe finished runs as the rows of a comparison. The split that each one's report shows is its test split."""
    rows: list[dict[str, Any]] = []
    kinds = []
    first = _read_details(folders[0])["data"]
    for place, (folder, title) in enumerate(zip(folders, _titles(folders), strict=True)):
        if any(files.same_place(folder, earlier) for earlier in folders[:place]):
            raise LPLError(f"{folder} is given twice. Give each run once.")
        details = _read_details(folder)
        if any(details["data"][key] != first[key] for key in ("task", "class_names")):
            raise LPLError(
                f"{folders[0]} and {folder} have different classes, so their scores cannot be compared. "
                "Make a report of each."
            )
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
    return rows


def _titles(folders: Sequence[files.Location]) -> list[str]:
    names = [files.name_of(folder) for folder in folders]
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
    for method in finished:
        if method["difference"] is not None and method["difference"]["verdict"] == "best":
            return method
    return next(iter(finished), None)
