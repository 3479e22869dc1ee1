"""Results as text, Markdown and CSV."""

import csv
import io
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning.files import as_text_cell

Rows = list[list[str]]
TESTS_ON_VAL = "The data has no test split, so the validation split stands in for it."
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
    "ece": "ECE",
}


def aligned(rows: Rows) -> str:
    """Lay out a table for the terminal, with control characters spelt out."""
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def score_rows(metrics: Mapping[str, float]) -> Rows:
    """One row per split, in percent."""
    table: dict[str, dict[str, float]] = {}
    for key, value in metrics.items():
        split, _, name = key.partition("/")
        table.setdefault(split, {})[name or split] = value
    names = _in_order([name for scores in table.values() for name in scores])
    rows = [[split, *(f"{100 * each[n]:.1f}" if n in each else "" for n in names)] for split, each in table.items()]
    return [["%", *(_TITLES.get(name, name) for name in names)], *rows]


def closing_table(metrics: Mapping[str, float]) -> str:
    return aligned(score_rows(metrics))


def comparison_rows(methods: Sequence[Mapping[str, Any]]) -> Rows:
    """One row per method: mean ± sample standard deviation of the test scores, in percent."""
    names, settings = _compared(methods), any(method["setting"] for method in methods)
    rows = [["method", *["setting"] * settings, "seeds", *(_TITLES.get(name, name) for name in names)]]
    for method in methods:
        cells = [" ± ".join(f"{100 * value:.1f}" for value in _mean_and_deviation(method, name)) for name in names]
        rows.append([method["method"], *[method["setting"]] * settings, str(len(method["runs"])), *cells])
    return rows


def comparison_markdown(methods: Sequence[Mapping[str, Any]], *, tests_on_val: bool = False) -> str:
    risky = r"[\\`*\[\]<>|&]|(?<![^\W_])_|_(?![^\W_])"
    rows = [[re.sub(risky, r"\\\g<0>", " ".join(cell.split())) for cell in row] for row in comparison_rows(methods)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    table = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)
    caution = f" {TESTS_ON_VAL}" if tests_on_val else ""
    return f"Test scores in percent: mean ± standard deviation over the seeds.{caution}\n\n{table}"


def comparison_csv(methods: Sequence[Mapping[str, Any]]) -> str:
    """The same as fractions, with mean and deviation in columns of their own."""
    names, text = _compared(methods), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", "setting", "seeds", *(f"{name}_{kind}" for name in names for kind in ("mean", "std"))])
    for method in methods:
        pairs = [[*(f"{value:.6f}" for value in _mean_and_deviation(method, name)), "", ""][:2] for name in names]
        labels = [as_text_cell(method["method"]), as_text_cell(method["setting"]), len(method["runs"])]
        writer.writerow([*labels, *(cell for pair in pairs for cell in pair)])
    return text.getvalue()


def _in_order(names: list[str]) -> list[str]:
    return [name for name in dict.fromkeys([*_TITLES, *names]) if name in names]


def _compared(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = [key for method in methods for run in method["runs"] for key in run["scores"]]
    return _in_order([key.removeprefix("test/") for key in keys if key.startswith("test/") and key != "test/top5"])


def _mean_and_deviation(method: Mapping[str, Any], name: str) -> list[float]:
    """A single run has no deviation, and none has no mean."""
    values = [run["scores"][f"test/{name}"] for run in method["runs"] if f"test/{name}" in run["scores"]]
    return [statistics.fmean(values), statistics.stdev(values)] if len(values) > 1 else values
