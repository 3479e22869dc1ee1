"""Paired differences between the methods of a comparison."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning import files
from lpl_lightning.metrics.scores import Pairing, difference_of
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.results import DETAILS, read_json

Method = Mapping[str, Any]
"""A row of ``comparison.json``."""

_COMPARED = ("balanced_top1", "map")


def what_was_scored(folder: files.Location, methods: Sequence[Method]) -> str:
    """Return ``test``, or what stands in for it: ``validation`` or ``out-of-fold``."""
    for method in methods:
        for run in method["runs"][:1]:
            path = files.join(folder, run["folder"], DETAILS)
            details = read_json(path) if files.is_file(path) else {}
            if details.get("tests_out_of_fold"):
                return "out-of-fold"
            if details.get("tests_on_val"):
                return "validation"
    return "test"


def with_differences(folder: files.Location, methods: Sequence[Method], scored_on: str) -> list[dict[str, Any]]:
    """Give each method its ``difference`` from the best, which is None if it has no score."""
    scored = [method for method in methods if compared_score(method) is not None]
    best = max(scored, key=mean_score, default=None)
    rows = []
    for method in methods:
        difference = None
        if method is best:
            difference = {"score": compared_score(method), "value": 0.0, "low": None, "high": None, "verdict": "best"}
        elif best is not None and compared_score(method) == compared_score(best):
            difference = difference_between(folder, method, best, scored_on)
        rows.append({**method, "difference": difference})
    return rows


def difference_between(folder: files.Location, first: Method, second: Method, scored_on: str) -> dict[str, Any]:
    """Return the first's mean score minus the second's. Runs that cannot be paired give no interval."""
    value = mean_score(first) - mean_score(second)
    difference = {"score": compared_score(first), "value": value, "low": None, "high": None, "verdict": "unknown"}
    first_runs = _pairings(folder, first, scored_on)
    second_runs = _pairings(folder, second, scored_on)
    if not (first_runs and second_runs) or len({run.checksum for run in first_runs + second_runs}) > 1:
        return difference
    paired = difference_of(first_runs, second_runs)
    verdict = "better" if paired.value > 0 else "worse"
    return difference | {"low": paired.low, "high": paired.high, "verdict": "tie" if paired.tie else verdict}


def compared_score(method: Method) -> str | None:
    for name in _COMPARED:
        if method["runs"] and all(f"test/{name}" in run["scores"] for run in method["runs"]):
            return name
    return None


def mean_score(method: Method) -> float:
    return statistics.fmean(run["scores"][f"test/{compared_score(method)}"] for run in method["runs"])


def _pairings(folder: files.Location, method: Method, scored_on: str) -> list[Pairing]:
    """Return one per seed, or none if any seed lacks it."""
    stage = "cv" if scored_on == "out-of-fold" else "test"
    pairings = []
    for run in method["runs"]:
        pairing = read_image_results(files.join(folder, run["folder"]), stage).pairing
        if pairing is None:
            return []
        pairings.append(pairing)
    return pairings
