"""Add finished runs to benchmarks/runs.jsonl, and rewrite the accuracy tables of docs/results.md from that file.

    python benchmarks/record_runs.py runs/compare --cpu "AMD EPYC (Zen 3)"

The folder holds RECIPE/METHOD/seed_N, as `lpl compare` leaves it. A run replaces a recorded one of the same recipe,
method and seed. With --figure, the README's figure is drawn again from the record.
"""

import argparse
import json
import re
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import yaml

from lpl_lightning.report.plots import by_frequency, class_scores_of, per_class_scores, seed_means
from lpl_lightning.runs.results import DETAILS, METRICS, read_json
from lpl_lightning.runs.tables import comparison_rows
from lpl_lightning.runs.trials import Trial

ROOT = Path(__file__).resolve().parents[1]
RECORD, PAGE, FIGURE = ROOT / "benchmarks/runs.jsonl", ROOT / "docs/results.md", ROOT / "docs/per_class.png"
FIGURE_RECIPE = "cifar100_lt_small"
FIGURE_METHODS = {"ce": "cross-entropy", "lpl": "LPL", "la": "LA", "la_lpl": "LA+LPL"}
HALVES = ("choosing half", "other half", "whole")
Run = dict[str, Any]


class Table(NamedTuple):
    """Our columns, the titles of the paper's, and each method with the paper's scores in percent."""

    columns: list[str]
    paper_columns: list[str]
    methods: dict[str, list[float]]


TABLES = {
    "cifar100_lt_small": Table(
        ["top-1", "many", "medium", "few", "ECE"],
        ["paper"],
        {
            "ce": [],
            "cb": [38.77],
            "focal": [38.41],
            "ldam_drw": [42.89],
            "isda": [37.40],
            "large_margin": [],
            "center_loss": [],
            "meta_weight": [41.61],
            "oltr": [],
            "la": [43.89],
            "lpl_fixed": [41.97],
            "lpl": [44.25],
            "la_lpl": [46.11],
            "ce+second_stage": [],
            "la+averaging": [],
            "vs": [],
            "gcl": [],
            "ce+sam": [],
        },
    ),
    "cifar10_lt_small": Table(
        ["top-1", "many", "medium", "ECE"], ["paper"], {"ce": [], "la": [77.67], "lpl": [77.95], "la_lpl": [78.54]}
    ),
    "fashion_mnist_small": Table(
        ["top-1", "ECE"],
        ["paper, CIFAR-10"],
        {"ce": [93.24], "isda": [93.67], "lpl_balanced_fixed": [94.17], "lpl_balanced": [94.28]},
    ),
    "cifar100_lt100": Table(
        ["top-1", "many", "medium", "few", "ECE"],
        ["paper"],
        {"ce": [], "la": [43.89], "lpl": [44.25], "la_lpl": [46.11]},
    ),
    "cifar100_lt100_strong": Table(
        [*HALVES, "many", "medium", "few", "ECE"], ["paper"], {"la": [43.89], "la_lpl": [46.11]}
    ),
    "cifar10_lt100_strong": Table([*HALVES, "many", "medium", "ECE"], ["paper"], {"la_lpl": [78.54]}),
    "photos_multilabel": Table(
        ["mAP", "head", "medium", "tail"],
        ["paper, VOC-MLT"],
        {"bce": [70.86], "ldam_multilabel": [70.73], "ml_gcn": [68.92], "oltr+bce": [71.02]},
    ),
}


def finished_runs(folder: Path, cpu: str) -> list[Run]:
    runs = []
    for metrics in folder.glob(f"*/*/seed_*/{METRICS}"):
        recipe, method, seed = metrics.parts[-4:-1]
        trainer = yaml.safe_load(metrics.with_name("config.yaml").read_text())["trainer"]
        scores = {name: round(value, 5) for name, value in Trial(metrics.parent, []).scores.items()}
        if not scores:  # trained, but not yet tested
            continue
        run = {"recipe": recipe, "method": method, "seed": int(seed.removeprefix("seed_"))}
        run |= {"cpu": cpu, "precision": trainer["precision"] or "32-true", "scores": scores}
        if trainer["callbacks"]:
            run["callbacks"] = [callback["class_path"] for callback in trainer["callbacks"]]
        if recipe == FIGURE_RECIPE and method in FIGURE_METHODS:
            details = {method: [read_json(metrics.with_name(DETAILS))]}
            per_class = seed_means(details, class_scores_of)[method]
            run["top1_by_frequency"] = per_class[by_frequency(details)].round(3).tolist()
        runs.append(run)
    return runs


def top1_by_half(runs: list[Run]) -> dict[str, str]:
    """For runs on the output of split_test_images.py, whose val/ and test/ are equal halves of the test images."""
    choosing = fmean(run["scores"]["val/top1"] for run in runs)
    other = fmean(run["scores"]["test/top1"] for run in runs)
    scores = (choosing, other, (choosing + other) / 2)
    return {title: f"{100 * score:.1f}" for title, score in zip(HALVES, scores, strict=True)}


def markdown(recipe: str, runs: list[Run]) -> str:
    table = TABLES[recipe]
    rows = [["method", "seeds", *table.columns, *table.paper_columns]]
    rows.append(["---"] * len(rows[0]))
    for method, paper in table.methods.items():
        own = [run for run in runs if (run["recipe"], run["method"]) == (recipe, method)]
        cells = dict(zip(*comparison_rows([{"method": method, "setting": "", "runs": own}]), strict=True))
        if own and HALVES[0] in table.columns:
            cells |= top1_by_half(own)
        ours = [cells.get(column, "") for column in table.columns]
        theirs = [f"{score:.2f}" for score in paper] or [""] * len(table.paper_columns)
        rows.append([f"`{method}`", cells["seeds"] if own else "not run", *ours, *theirs])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def draw(runs: list[Run]) -> None:
    details: dict[str, list[Run]] = {title: [] for title in FIGURE_METHODS.values()}
    for run in runs:
        scores = run.get("top1_by_frequency")
        if scores:
            data = {"task": "single_label", "class_counts": range(len(scores), 0, -1)}  # the plot needs only the order
            details[FIGURE_METHODS[run["method"]]].append({"data": data, "test": {"per_class": scores}})
    figure = per_class_scores(details)
    figure.axes[0].set_ylim(0, 85)
    figure.savefig(FIGURE, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cpu", required=True, help="what the folder's runs were trained on")
    parser.add_argument("--figure", action="store_true")
    args = parser.parse_args()
    recorded = [json.loads(line) for line in RECORD.read_text().splitlines()] if RECORD.exists() else []
    latest = {
        (run["recipe"], run["method"], run["seed"]): run for run in recorded + finished_runs(args.folder, args.cpu)
    }
    runs = [latest[key] for key in sorted(latest)]
    RECORD.write_text("".join(json.dumps(run) + "\n" for run in runs))
    tables = re.compile(r"(<!-- table (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(tables.sub(lambda m: f"{m[1]}\n{markdown(m[2], runs)}\n{m[3]}", PAGE.read_text()))
    if args.figure:
        draw(runs)


if __name__ == "__main__":
    main()
