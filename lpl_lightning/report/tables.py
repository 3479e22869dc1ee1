"""Results as text, Markdown and CSV."""

import csv
import io
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning.files import as_text_cell
from lpl_lightning.terminal import Rows, aligned, column_widths

TESTS_ON_VAL = "The data has no test split, so the validation split stands in for it."
TESTS_OUT_OF_FOLD = (
    "There is no test split, so these scores are out-of-fold: each training image is scored by a head that never saw\n"
    "it. The same folds chose the settings, so they may be a little high."
)
_CV = "cv: out-of-fold scores of the training images."
_CV_BEFORE_ADAPTERS = "cv: out-of-fold scores of the frozen network's head, before the adapters were trained."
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
    "top1_few": "top-1 of rare classes",
    "map_tail": "mAP of rare labels",
}


def score_rows(metrics: Mapping[str, float], details: Mapping[str, Any]) -> Rows:
    """One row per split, in percent. The headline scores are followed by their intervals, where those are known."""
    table: dict[str, dict[str, str]] = {}
    found = []
    for key, value in metrics.items():
        split, _, name = key.partition("/")
        name = name or split
        table.setdefault(split, {})[name] = f"{100 * value:.1f}"
        found.append(name)
    if details.get("tests_out_of_fold"):
        table.pop("test", None)
    columns = [["%", *(_split_title(split, details) for split in table)]]
    for name in _in_order(found):
        columns.append([_TITLES.get(name, name), *(cells.get(name, "") for cells in table.values())])
        ranges = [_range(interval_of(details, split, name)) for split in table]
        if name in _WITH_INTERVAL and any(ranges):
            columns.append(["95% interval", *ranges])
    return [list(row) for row in zip(*columns, strict=True)]


def interval_of(details: Mapping[str, Any], split: str, name: str) -> list[float] | None:
    """Return a score and the ends of its interval, if the run has recorded them."""
    scored = details.get(split) or {}
    return scored.get("intervals", {}).get(name)


def _split_title(split: str, details: Mapping[str, Any]) -> str:
    if split == "cv" and details.get("cv_before_adapters"):
        return "cv (frozen)"
    if split == "cv" and details.get("tests_out_of_fold"):
        return "out-of-fold"
    return split


def _range(interval: Sequence[float] | None) -> str:
    return "" if interval is None else f"{100 * interval[1]:.1f} to {100 * interval[2]:.1f}"


def closing_table(metrics: Mapping[str, float], details: Mapping[str, Any] | None = None) -> str:
    details = details or {}
    return "\n\n".join([aligned(score_rows(metrics, details)), *cautions(details)])


def cautions(details: Mapping[str, Any]) -> list[str]:
    """Say what a run's scores are, where their names do not."""
    if details.get("tests_out_of_fold"):
        return [TESTS_OUT_OF_FOLD]
    if not details.get("cv"):
        return []
    return [_CV_BEFORE_ADAPTERS if details.get("cv_before_adapters") else _CV]


def comparison_rows(methods: Sequence[Mapping[str, Any]]) -> Rows:
    """One row per method: mean ± sample standard deviation of the test scores, in percent."""
    names = _compared(methods)
    has_settings = any(method["setting"] for method in methods)
    labels = ["method", "setting"] if has_settings else ["method"]
    has_differences = len(methods) > 1 and any(method.get("difference") for method in methods)
    rows = [[*labels, "seeds", *_titles(names)]]
    if has_differences:
        rows[0] += ["against the best", "95% interval", "verdict"]
    for method in methods:
        row = [method[label] for label in labels]
        row.append(str(len(method["runs"])))
        for name in names:
            row.append(" ± ".join(f"{100 * value:.1f}" for value in _mean_and_deviation(method, name)))
        if has_differences:
            row += _difference_cells(method.get("difference"))
        rows.append(row)
    return rows


def comparison_note(methods: Sequence[Mapping[str, Any]], scored_on: str = "test") -> str:
    """Say what the table of a comparison holds."""
    kind = "Out-of-fold" if scored_on == "out-of-fold" else "Test"
    lines = [f"{kind} scores in percent: mean ± standard deviation over the seeds."]
    if scored_on != "test":
        lines.append(TESTS_ON_VAL if scored_on == "validation" else TESTS_OUT_OF_FOLD)
    differences = [method["difference"] for method in methods if method.get("difference")]
    if len(differences) > 1:
        lines.append(
            f"Differences are in {LONG_TITLES[differences[0]['score']]}, paired image by image. "
            "It is a tie if the interval holds 0."
        )
    if any(difference["verdict"] == "unknown" for difference in differences):
        lines.append("A verdict is unknown where runs lack per-image results, or were scored on different images.")
    return "\n".join(lines)


def _difference_cells(difference: Mapping[str, Any] | None) -> list[str]:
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
    table = ""
    for row in rows:
        cells = " | ".join(map(str.ljust, row, widths))
        table += f"| {cells} |\n"
    return f"{comparison_note(methods, scored_on)}\n\n{table}"


def comparison_csv(methods: Sequence[Mapping[str, Any]], *, scored_on: str = "test") -> str:
    """The same as fractions, with mean and deviation in columns of their own."""
    names = _compared(methods)
    header = ["method", "setting", "seeds"]
    for name in names:
        header += [f"{name}_mean", f"{name}_std"]
    header += ["difference", "difference_low", "difference_high", "verdict", "scored_on"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for method in methods:
        row = [as_text_cell(method["method"]), as_text_cell(method["setting"]), str(len(method["runs"]))]
        for name in names:
            cells = [f"{value:.6f}" for value in _mean_and_deviation(method, name)]
            row += cells + [""] * (2 - len(cells))
        difference = method.get("difference") or {}
        for key in ("value", "low", "high"):
            row.append("" if difference.get(key) is None else f"{difference[key]:.6f}")
        writer.writerow([*row, difference.get("verdict", ""), scored_on])
    return text.getvalue()


def _as_markdown_text(cell: str) -> str:
    one_line = " ".join(cell.split())
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", one_line)


def _titles(names: list[str]) -> list[str]:
    return [_TITLES.get(name, name) for name in names]


def _in_order(names: list[str]) -> list[str]:
    return [name for name in dict.fromkeys([*_TITLES, *names]) if name in names]


def _compared(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    keys: list[str] = []
    for method in methods:
        for run in method["runs"]:
            keys += run["scores"]
    names = [key.removeprefix("test/") for key in keys if key.startswith("test/") and key != "test/top5"]
    return _in_order(names)


def _mean_and_deviation(method: Mapping[str, Any], name: str) -> list[float]:
    """A single run has no deviation, and none has no mean."""
    key = f"test/{name}"
    values = [run["scores"][key] for run in method["runs"] if key in run["scores"]]
    if len(values) < 2:
        return values
    return [statistics.fmean(values), statistics.stdev(values)]
