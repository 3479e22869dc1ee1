"""Results as text, Markdown and CSV."""

import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning.runs.results import SplitScores
from lpl_lightning.utilities.files import as_text_cell, csv_text
from lpl_lightning.utilities.messages import TextTable, column_widths, percent

_STAND_INS = {
    "validation": "The data has no test split, so the validation split stands in for it.",
    "out-of-fold": (
        "There is no test split, so each training image was judged by a model trained without it.\n"
        "The same images chose the settings, so the scores may be a little high."
    ),
}
_WITH_INTERVAL = ("top1", "balanced_top1", "map")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&]|(?<![^\W_])_|_(?![^\W_])")
_TITLES = {
    "top1": "top-1",
    "top1_many": "many",
    "top1_medium": "medium",
    "top1_few": "few",
    "balanced_top1": "balanced",
    "top5": "top-5",
    "map": "mAP",
    "map_head": "head",
    "map_medium": "medium",
    "map_tail": "tail",
    "macro_f1": "macro-F1",
    "micro_f1": "micro-F1",
    "ece": "ECE",
}
LONG_TITLES = _TITLES | {
    "balanced_top1": "balanced top-1",
    "top1_many": "top-1 of common classes",
    "top1_medium": "top-1 of medium classes",
    "top1_few": "top-1 of rare classes",
    "map_head": "mAP of common labels",
    "map_medium": "mAP of medium labels",
    "map_tail": "mAP of rare labels",
    "ece": "calibration error",
}
_BANDS = ("many", "medium", "few", "head", "tail")


def scored_splits(metrics: Mapping[str, float], details: Mapping[str, Any]) -> list[SplitScores]:
    stages = dict.fromkeys(key.partition("/")[0] for key in metrics)
    if details.get("tests_out_of_fold"):
        stages.pop("test", None)
    return [SplitScores(metrics, details, stage) for stage in stages]


def score_names(metrics: Mapping[str, float]) -> list[str]:
    return _in_order([key.partition("/")[2] or key for key in metrics])


def score_rows(metrics: Mapping[str, float], details: Mapping[str, Any]) -> TextTable:
    """One row per split, in percent. The headline scores are followed by their intervals, where those are known."""
    splits = scored_splits(metrics, details)
    columns = [["%", *map(_split_title, splits)]]
    if any(split.classes_if_not_all() for split in splits):
        columns.append(["classes", *(split.classes_if_not_all() or "all" for split in splits)])
    for name in score_names(metrics):
        cells = [
            _with_classes_scored(percent(split.value(name)), name, split.classes_if_not_all(name)) for split in splits
        ]
        columns.append([_TITLES.get(name, name), *cells])
        ranges = [_range(split.interval(name)) for split in splits]
        if name in _WITH_INTERVAL and any(ranges):
            columns.append(["95% interval", *ranges])
    return [list(row) for row in zip(*columns, strict=True)]


def _with_classes_scored(cell: str, name: str, scored: str) -> str:
    """The other scores stand on the classes that their row names."""
    return f"{cell} ({scored})" if cell and scored and name.partition("_")[2] in _BANDS else cell


def _split_title(split: SplitScores) -> str:
    if split.stage != "cv":
        return split.stage
    return "cv (frozen)" if split.details.get("cv_before_adapters") else "cross-validation"


def _range(interval: Sequence[float] | None) -> str:
    return "" if interval is None else f"{100 * interval[1]:.1f} to {100 * interval[2]:.1f}"


def comparison_rows(methods: Sequence[Mapping[str, Any]], titles: Mapping[str, str] = _TITLES) -> TextTable:
    """One row per method: mean ± sample standard deviation of the test scores, in percent."""
    columns = [["method", *(method["method"] for method in methods)]]
    if any(method["setting"] for method in methods):
        columns.append(["setting", *(method["setting"] for method in methods)])
    if any("seed" in run for method in methods for run in method["runs"]):
        columns.append(["seeds", *(str(len(method["runs"])) for method in methods)])
    if any(map(_scored_classes, methods)):
        columns.append(["classes", *(_scored_classes(method) or "all" * bool(method["runs"]) for method in methods)])
    for name in _compared(methods):
        column = [titles.get(name, name)]
        for method in methods:
            cell = " ± ".join(f"{100 * value:.1f}" for value in _mean_and_deviation(method, name))
            column.append(_with_classes_scored(cell, name, method.get("shortfalls", {}).get(name, "")))
        columns.append(column)
    if len(methods) > 1 and any(method.get("difference") for method in methods):
        differences = [difference_cells(method.get("difference")) for method in methods]
        columns += map(list, zip(["against the best", "95% interval", "verdict"], *differences, strict=True))
    return [list(row) for row in zip(*columns, strict=True)]


def _scored_classes(method: Mapping[str, Any]) -> str:
    scored = method.get("shortfalls", {})
    return scored.get("balanced_top1") or scored.get("map", "")


def comparison_note(methods: Sequence[Mapping[str, Any]], scored_on: str = "test") -> str:
    """Say what the table of a comparison holds."""
    kind = "Cross-validation" if scored_on == "out-of-fold" else "Test"
    has_seeds = any(len(method["runs"]) > 1 for method in methods)
    lines = [f"{kind} scores in percent{': mean ± standard deviation over the seeds' if has_seeds else ''}."]
    if scored_on != "test":
        lines.append(_STAND_INS[scored_on])
    differences = [method["difference"] for method in methods if method.get("difference")]
    if len(differences) > 1:
        lines.append(
            f"Differences are in {LONG_TITLES[differences[0]['score']]}, paired image by image. "
            "It is a tie if the interval holds 0."
        )
    if any(difference["verdict"] == "unknown" for difference in differences):
        lines.append("A verdict is unknown if runs were scored on other images or groups, or lack per-image results.")
    return "\n".join(lines)


def difference_cells(difference: Mapping[str, Any] | None) -> list[str]:
    if difference is None:
        return ["", "", ""]
    if difference["verdict"] == "best":
        return ["", "", "best"]
    interval = ""
    if difference["low"] is not None:
        interval = f"{100 * difference['low']:+.1f} to {100 * difference['high']:+.1f}"
    return [f"{100 * difference['value']:+.1f}", interval, difference["verdict"]]


def comparison_markdown(methods: Sequence[Mapping[str, Any]], *, scored_on: str = "test") -> str:
    rows = [list(map(_as_markdown_text, row)) for row in comparison_rows(methods)]
    widths = [max(3, width) for width in column_widths(rows)]
    rows.insert(1, ["-" * width for width in widths])
    table = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)
    return f"{comparison_note(methods, scored_on)}\n\n{table}"


def comparison_csv(methods: Sequence[Mapping[str, Any]], *, scored_on: str = "test") -> str:
    """The same as fractions, with mean and deviation in columns of their own."""
    names = _compared(methods)
    header = ["method", "setting", "seeds", *(f"{name}_{part}" for name in names for part in ("mean", "std"))]
    header += ["difference", "difference_low", "difference_high", "verdict", "scored_on", "scored_classes"]
    rows = [header]
    for method in methods:
        row = [as_text_cell(method["method"]), as_text_cell(method["setting"]), str(len(method["runs"]))]
        for name in names:
            cells = [f"{value:.6f}" for value in _mean_and_deviation(method, name)]
            row += cells + [""] * (2 - len(cells))
        difference = method.get("difference") or {}
        for key in ("value", "low", "high"):
            row.append("" if difference.get(key) is None else f"{difference[key]:.6f}")
        rows.append([*row, difference.get("verdict", ""), scored_on, _scored_classes(method)])
    return csv_text(rows, lineterminator="\n")


def _as_markdown_text(cell: str) -> str:
    one_line = " ".join(cell.split())
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", one_line)


def _in_order(names: list[str]) -> list[str]:
    return [name for name in dict.fromkeys([*_TITLES, *names]) if name in names]


def _compared(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = [key for method in methods for run in method["runs"] for key in run["scores"]]
    names = [key.removeprefix("test/") for key in keys if key.startswith("test/") and key != "test/top5"]
    return _in_order(names)


def _mean_and_deviation(method: Mapping[str, Any], name: str) -> list[float]:
    """A single run has no deviation, and none has no mean."""
    key = f"test/{name}"
    values = [run["scores"][key] for run in method["runs"] if key in run["scores"]]
    if len(values) < 2:
        return values
    return [statistics.fmean(values), statistics.stdev(values)]
