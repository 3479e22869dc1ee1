"""Results as text, Markdown and CSV."""

import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning.runs.results import SplitScores
from lpl_lightning.utilities.files import as_csv_cell, csv_text
from lpl_lightning.utilities.messages import TextTable, column_widths, percent

_STAND_INS = {
    "validation": "The data has no test split, so the validation split stands in for it.",
    "out-of-fold": (
        "There is no test split, so each training sample was judged by a model trained without it.\n"
        "The same samples chose the settings, so the scores may be a little high."
    ),
}
HEADLINES = ("top1", "balanced_top1", "map")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&]|(?<![^\W_])_|_(?![^\W_])")
_TITLES = {
    "top1": "top-1",
    "top1_many": "many",
    "top1_medium": "medium",
    "top1_few": "few",
    "balanced_top1": "balanced",
    "balanced_top1_shared": "shared classes",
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
    "balanced_top1_shared": "balanced top-1 of shared classes",
    "top1_many": "balanced top-1 of common classes",
    "top1_medium": "balanced top-1 of medium classes",
    "top1_few": "balanced top-1 of rare classes",
    "map_head": "mAP of common labels",
    "map_medium": "mAP of medium labels",
    "map_tail": "mAP of rare labels",
    "ece": "calibration error",
}
_GRID_NOTE = "Every setting of the grid, with the first seed. The validation score alone has chosen among them."
_TEXT_COLUMNS = ("method", "setting", "verdict")
_NO_SCORES = (*_TEXT_COLUMNS, "seeds", "classes", "against the best", "95% interval")
_TEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a row's end, these would be its arguments
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_BANDS = ("many", "medium", "few", "head", "tail")


def scored_splits(metrics: Mapping[str, float], details: Mapping[str, Any]) -> list[SplitScores]:
    stages = dict.fromkeys(key.partition("/")[0] for key in metrics)
    if details.get("tests_out_of_fold"):
        stages.pop("test", None)
    if details.get("tests_on_val") and "test" in stages:  # both are of the validation split
        stages.pop("val", None)
    return [SplitScores(metrics, details, stage) for stage in stages]


def score_names(metrics: Mapping[str, float]) -> list[str]:
    return _to_print(_in_order([key.partition("/")[2] or key for key in metrics]))


def _to_print(names: list[str]) -> list[str]:
    """For single-label data, micro-F1 repeats top-1."""
    return [name for name in names if name != "micro_f1" or "top1" not in names]


def with_interval(split: SplitScores, name: str) -> str:
    interval = _range(split.interval(name))
    return f"{percent(split.value(name))}%{interval and f' (95% interval {interval})'}"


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
        if name in HEADLINES and any(ranges):
            columns.append(["95% interval", *ranges])
    return [list(row) for row in zip(*columns, strict=True)]


def _with_classes_scored(cell: str, name: str, scored: str) -> str:
    """The other scores stand on the classes that their row names."""
    return f"{cell} ({scored})" if cell and scored and name.partition("_")[2] in _BANDS else cell


def _split_title(split: SplitScores) -> str:
    return {"cross-validation, before adapters": "cv (frozen)", "validation": "val"}.get(split.title, split.title)


def _range(interval: Sequence[float] | None) -> str:
    return "" if interval is None else f"{100 * interval[1]:.1f} to {100 * interval[2]:.1f}"


def comparison_rows(methods: Sequence[Mapping[str, Any]], titles: Mapping[str, str] = _TITLES) -> TextTable:
    """One row per method: mean ± sample standard deviation of the test scores, in percent."""
    columns = [["method", *(short_name(method["method"]) for method in methods)]]
    if any(method["setting"] for method in methods):
        columns.append(["setting", *(method["setting"] for method in methods)])
    if any("seed" in run for method in methods for run in method["runs"]):
        columns.append(["seeds", *(str(len(method["runs"])) for method in methods)])
    if any(map(_scored_classes, methods)):
        columns.append(["classes", *(_scored_classes(method) or "all" * bool(method["runs"]) for method in methods)])
    for name in _to_print(_compared(methods)):
        column = [titles.get(name, name)]
        for method in methods:
            cell = " ± ".join(f"{100 * value:.1f}" for value in _mean_and_deviation(method, name))
            column.append(_with_classes_scored(cell, name, method.get("shortfalls", {}).get(name, "")))
        columns.append(column)
    if len(methods) > 1 and any(method.get("difference") for method in methods):
        differences = [difference_cells(method.get("difference")) for method in methods]
        columns += map(list, zip(["against the best", "95% interval", "verdict"], *differences, strict=True))
    return [list(row) for row in zip(*columns, strict=True)]


def short_name(method: str) -> str:
    """Call a method from a file by the file's name.

    >>> short_name("la+configs/mine.yaml")
    'la+mine'
    """
    return re.sub(r"(?:[^+]*[/\\])?([^+/\\]+)\.ya?ml(?=\+|$)", r"\1", method)


def grid_rows(methods: Sequence[Mapping[str, Any]]) -> TextTable:
    """One row per setting that was searched, with the first seed's scores. Without a search there is no row at all."""
    searched = [(method, entry) for method in methods for entry in method.get("search", [])]
    names = _to_print(_compared([{"runs": [entry for _, entry in searched]}]))
    rows = [["method", "setting", "validation", *(_TITLES.get(name, name) for name in names), "verdict"]]
    for method, entry in searched:
        scores = [percent(entry["validation"]), *(percent(entry["scores"].get(f"test/{name}")) for name in names)]
        rows.append(
            [short_name(method["method"]), entry["label"], *scores, "chosen" * (entry["label"] == method["setting"])]
        )
    return rows if searched else []


def _scored_classes(method: Mapping[str, Any]) -> str:
    scored = method.get("shortfalls", {})
    return scored.get("balanced_top1") or scored.get("map", "")


def comparison_note(methods: Sequence[Mapping[str, Any]], scored_on: str = "test") -> str:
    """Say what the table of a comparison holds."""
    kind = "Cross-validation" if scored_on == "out-of-fold" else "Test"
    has_seeds = any(len(method["runs"]) > 1 for method in methods)
    lines = [f"{kind} scores in percent{': mean ± standard deviation over the seeds' if has_seeds else ''}."]
    lines += dict.fromkeys(method["note"] for method in methods if "note" in method)
    if scored_on != "test":
        lines.append(_STAND_INS[scored_on])
    differences = [method["difference"] for method in methods if method.get("difference")]
    if len(differences) > 1:
        lines.append(
            f"Differences are in {LONG_TITLES[differences[0]['score']]}, paired sample by sample. "
            "It is a tie if the interval holds 0."
        )
    if len(differences) > 1 and not has_seeds:
        lines.append(
            "Each is one run, so the intervals leave out the luck of training. Another seed may change the order."
        )
    if any(difference["verdict"] == "unknown" for difference in differences):
        lines.append(
            "A verdict is unknown if runs were scored on other samples or groups, or lack the results on each."
        )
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
    text = f"{comparison_note(methods, scored_on)}\n\n{_markdown_table(comparison_rows(methods))}"
    grid = grid_rows(methods)
    return f"{text}\n{_GRID_NOTE}\n\n{_markdown_table(grid)}" if grid else text


def _markdown_table(table: TextTable) -> str:
    rows = [list(map(_as_markdown_text, row)) for row in table]
    widths = [max(3, width) for width in column_widths(rows)]
    rows.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def comparison_tex(methods: Sequence[Mapping[str, Any]], *, scored_on: str = "test") -> str:
    """The same for LaTeX, with the best of each score in bold. The notes are comments."""
    notes = ["This needs \\usepackage{booktabs}.", *comparison_note(methods, scored_on).splitlines()]
    text = "".join(f"% {note}\n" for note in notes) + _tabular(comparison_rows(methods))
    grid = grid_rows(methods)
    return f"{text}\n% {_GRID_NOTE}\n{_tabular(grid)}" if grid else text


def _tabular(table: TextTable) -> str:
    columns = [_tex_column(title, cells) for title, *cells in zip(*table, strict=True)]
    header, *rows = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
    sides = "".join("l" if title in _TEXT_COLUMNS else "r" for title in table[0])
    lines = [
        rf"\begin{{tabular}}{{{sides}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _tex_column(title: str, cells: list[str]) -> list[str]:
    means = {cell: float(cell.split()[0]) for cell in cells if cell and title not in _NO_SCORES}
    best = (min if title == _TITLES["ece"] else max)(means.values(), default=None)
    escaped = [" ".join(cell.split()).translate(_TEX) for cell in (title, *cells)]
    return [
        rf"\textbf{{{text}}}" if means.get(cell, "") == best else text
        for cell, text in zip(("", *cells), escaped, strict=True)
    ]


def comparison_csv(methods: Sequence[Mapping[str, Any]], *, scored_on: str = "test") -> str:
    """The same as fractions, with mean and deviation in columns of their own."""
    names = _compared(methods)
    header = ["method", "setting", "seeds", *(f"{name}_{part}" for name in names for part in ("mean", "std"))]
    header += ["difference", "difference_low", "difference_high", "verdict", "scored_on", "scored_classes"]
    rows: list[Sequence[Any]] = [header]
    for method in methods:
        row = [method["method"], method["setting"], len(method["runs"])]
        for name in names:
            row += [*_mean_and_deviation(method, name), None, None][:2]
        row += map((method.get("difference") or {}).get, ("value", "low", "high", "verdict"))
        rows.append([*row, scored_on, _scored_classes(method)])
    return csv_text((map(as_csv_cell, row) for row in rows), lineterminator="\n")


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
