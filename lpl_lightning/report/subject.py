"""Reading what a report is about: a run's folder, or a comparison's."""

from dataclasses import dataclass
from typing import Any

from lpl_lightning import files
from lpl_lightning.errors import LPLError
from lpl_lightning.report import plots
from lpl_lightning.report.differences import what_was_scored, with_differences
from lpl_lightning.report.results import COMPARISON, DETAILS, METRICS, read_json


@dataclass(frozen=True)
class Subject:
    """A run or a comparison. Where the page shows a single run of a comparison, that is the best method's first.

    Attributes:
        folder: The one that was given.
        runs: Each method's details, by seed. A lone run's method is "".
        methods: The rows of a comparison, and otherwise none.
        scored_on: ``test``, ``validation`` or ``out-of-fold``.
        run_folder: The single run's.
        details: The single run's.
        metrics: The single run's.
    """

    folder: files.Location
    runs: plots.Runs
    methods: list[dict[str, Any]]
    scored_on: str
    run_folder: files.Location
    details: plots.Details
    metrics: dict[str, float]

    @property
    def class_names(self) -> list[str]:
        return self.details["data"]["class_names"]

    @property
    def multilabel(self) -> bool:
        return self.details["data"]["task"] == "multi_label"

    @property
    def stage(self) -> str:
        return plots.shown_stage(self.details)

    @property
    def scored(self) -> plots.Details:
        """The single run's details of the split that is shown."""
        return self.details.get(self.stage) or {}

    @property
    def best(self) -> dict[str, Any] | None:
        return _best_of(self.methods)


def read_subject(folder: files.Location) -> Subject:
    if files.is_file(files.join(folder, COMPARISON)):
        return _read_comparison(folder)
    if not files.is_file(files.join(folder, DETAILS)):
        raise LPLError(f"{folder} has no finished run or comparison. Give the folder that lpl fit or compare named.")
    details = _read_details(folder)
    scored_on = {"test": "test", "val": "validation", "cv": "out-of-fold"}[plots.shown_stage(details)]
    if details.get("tests_on_val"):
        scored_on = "validation"
    return Subject(folder, {"": [details]}, [], scored_on, folder, details, read_json(files.join(folder, METRICS)))


def _read_comparison(folder: files.Location) -> Subject:
    methods = read_json(files.join(folder, COMPARISON))["methods"]
    runs = {}
    for method in methods:
        if method["runs"]:
            runs[method["method"]] = [_read_details(files.join(folder, run["folder"])) for run in method["runs"]]
    scored_on = what_was_scored(folder, methods)
    methods = with_differences(folder, methods, scored_on)
    best = _best_of(methods)
    if best is None:
        raise LPLError(f"No run of the comparison in {folder} has finished yet.")
    first = best["runs"][0]
    details = runs[best["method"]][0]
    return Subject(folder, runs, methods, scored_on, files.join(folder, first["folder"]), details, first["scores"])


def _read_details(folder: files.Location) -> dict[str, Any]:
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
