"""Paired differences between the methods of a comparison."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning import files
from lpl_lightning.metrics.scores import difference_of
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.results import DETAILS, read_json
from lpl_lightning.report.split_scores import SplitScores, shown_stage

Method = Mapping[str, Any]
"""A row of ``comparison.json``."""

_COMPARED = ("balanced_top1", "map")


def scores_of_run(folder: files.Location, run: Mapping[str, Any]) -> SplitScores:
    """Return the split that a run is compared on: its test split, or what stands in for that."""
    path = files.join(place_of(folder, run), DETAILS)
    details = read_json(path) if files.is_file(path) else {}
    return SplitScores(run["scores"], details, shown_stage(details))


def what_was_scored(folder: files.Location, methods: Sequence[Method]) -> str:
    """Return ``test``, or what stands in for it: ``validation`` or ``out-of-fold``."""
    kinds = [scores_of_run(folder, method["runs"][0]).kind for method in methods if method["runs"]]
    return next((kind for kind in kinds if kind != "test"), "test")


def with_differences(folder: files.Location, methods: Sequence[Method]) -> list[dict[str, Any]]:
    """Give each method its ``difference`` from the best, and the ``shortfalls`` of scores that leave classes out."""
    scored = [method for method in methods if compared_score(method) is not None]
    best = max(scored, key=mean_score, default=None)
    rows = []
    for method in methods:
        difference = None
        if method is best:
            difference = {"score": compared_score(method), "value": 0.0, "low": None, "high": None, "verdict": "best"}
        elif best is not None and compared_score(method) == compared_score(best):
            difference = difference_between(folder, method, best)
        rows.append({**method, "difference": difference, "shortfalls": _shortfalls(folder, method)})
    return rows


def _shortfalls(folder: files.Location, method: Method) -> dict[str, str]:
    if not method["runs"]:
        return {}
    scores = scores_of_run(folder, method["runs"][0])
    names = [key.removeprefix("test/") for key in scores.metrics if key.startswith("test/")]
    return {name: scores.shortfall(name) for name in names if scores.shortfall(name)}


def difference_between(folder: files.Location, first: Method, second: Method) -> dict[str, Any]:
    """Return the first's mean score minus the second's. Runs that cannot be paired give no interval."""
    value = mean_score(first) - mean_score(second)
    difference = {"score": compared_score(first), "value": value, "low": None, "high": None, "verdict": "unknown"}
    results = []
    for run in (*first["runs"], *second["runs"]):
        results.append(read_image_results(place_of(folder, run), scores_of_run(folder, run).stage))
    pairings = [result.pairing for result in results if result.pairing is not None]
    identities = {result.identity for result in results} - {None}
    if len(pairings) < len(results) or len({pairing.checksum for pairing in pairings}) > 1 or len(identities) > 1:
        return difference
    paired = difference_of(pairings[: len(first["runs"])], pairings[len(first["runs"]) :])
    verdict = "better" if paired.value > 0 else "worse"
    return difference | {"low": paired.low, "high": paired.high, "verdict": "tie" if paired.tie else verdict}


def compared_score(method: Method) -> str | None:
    for name in _COMPARED:
        if method["runs"] and all(f"test/{name}" in run["scores"] for run in method["runs"]):
            return name
    return None


def mean_score(method: Method) -> float:
    return statistics.fmean(run["scores"][f"test/{compared_score(method)}"] for run in method["runs"])


def place_of(folder: files.Location, run: Mapping[str, Any]) -> str:
    """Runs that were compared after the fact share no folder."""
    return files.join(folder, run["folder"]) if folder else run["folder"]
