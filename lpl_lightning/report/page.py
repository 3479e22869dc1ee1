"""One self-contained HTML page for a run or a comparison."""

import base64
import io
import math
import warnings
from html import escape

import matplotlib
from matplotlib.figure import Figure

from lpl_lightning import files
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.report import plots
from lpl_lightning.report.results import COMPARISON, DETAILS, METRICS, read_json
from lpl_lightning.report.tables import TESTS_ON_VAL, Rows, comparison_rows, score_rows

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin: 2rem 0 0; font-size: 1.15rem; } p { color: #555; margin: .2rem 0 .6rem; } img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd; white-space: pre; }
th:first-child, td:first-child { text-align: left; } summary { margin-top: 2rem; cursor: pointer; font-weight: 600; }
"""
_SECTIONS = (
    ("Class counts", "Training images per class, on a logarithmic scale.", plots.class_counts),
    ("Score per class", "On the test split, or on the validation split if no test was run.", plots.per_class_scores),
    ("Learning curves", "The training loss is that of the perturbed logits.", plots.learning_curves),
    ("Calibration", "Below the diagonal the model is too sure of itself.", plots.calibration),
    ("Bounds", "At the end of training. Positive for the classes that LPL treats as rare or weak.", plots.bounds),
    (
        "Relative loss variation",
        "How much the perturbation changed each class's last-epoch loss.",
        plots.loss_variation,
    ),
)


def report_page(folder: files.Location) -> str:
    """Return the page for what ``lpl fit`` or ``lpl compare`` wrote to ``folder``."""
    name = escape(files.name_of(folder))
    try:
        scores, runs = _read(folder)
        body = [f"<h1>{name}</h1>", _summary(runs), _table(scores)]
        for title, note, plot in _SECTIONS:
            figure = plot(runs)
            if figure is not None:
                body.append(f'<h2>{title}</h2><p>{note}</p><img alt="{title}" src="{_data_url(figure)}">')
        body.append(f"<details><summary>Every class</summary>{_table(_class_rows(runs))}</details>")
    except LPLError:
        raise
    except (KeyError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise LPLError(
            f"The results in {folder} are incomplete or damaged ({first_line(error)}). Run again."
        ) from error
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{name}</title><style>{_STYLE}</style>"
    )
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"


def _read(folder: files.Location) -> tuple[Rows, plots.Runs]:
    if files.is_file(files.join(folder, COMPARISON)):
        return _read_comparison(folder)
    if not files.is_file(files.join(folder, DETAILS)):
        raise LPLError(f"{folder} has no finished run or comparison. Give the folder that lpl fit or compare named.")
    details = read_json(files.join(folder, DETAILS))
    if details["data"] is None:
        raise LPLError(f"The run in {folder} has no per-class results: its model is not one of our classifiers.")
    metrics = read_json(files.join(folder, METRICS))
    return score_rows(metrics, details), {"": [details]}


def _read_comparison(folder: files.Location) -> tuple[Rows, plots.Runs]:
    methods = read_json(files.join(folder, COMPARISON))["methods"]
    runs = {}
    for method in methods:
        seeds = [read_json(files.join(folder, run["folder"], DETAILS)) for run in method["runs"]]
        if seeds:
            runs[method["method"]] = seeds
    if not runs:
        raise LPLError(f"No run of the comparison in {folder} has finished yet.")
    return comparison_rows(methods), runs


def _summary(runs: plots.Runs) -> str:
    data = plots.training_data(runs)
    counts = data["class_counts"]
    text = f"{data['num_samples']:,} training images in {len(counts):,} classes, from {max(counts):,} down to "
    text += f"{min(counts):,} per class. Scores are in percent"
    text += "." if "" in runs else ": test mean ± standard deviation over the seeds. Plots show the mean."
    if any(run.get("tests_on_val") for run in plots.every_run(runs)):
        text += f" {TESTS_ON_VAL}"
    return f"<p>{escape(text)}</p>"


def _class_rows(runs: plots.Runs) -> Rows:
    data = plots.training_data(runs)
    scores = plots.seed_means(runs, lambda run: plots.evaluation(run, "per_class"))
    rows = [["class", "training images", *(method or "score" for method in scores)]]
    for place, index in enumerate(plots.by_frequency(runs)):
        cells = [_percent(values[place]) for values in scores.values()]
        rows.append([data["class_names"][index], str(data["class_counts"][index]), *cells])
    return rows


def _percent(fraction: float) -> str:
    return "" if math.isnan(fraction) else f"{100 * fraction:.1f}"


def _table(rows: Rows) -> str:
    header, *body = rows
    lines = [_table_row(header, "th"), *(_table_row(row, "td") for row in body)]
    return "<table>" + "\n".join(lines) + "</table>"


def _table_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _data_url(figure: Figure) -> str:
    """Text stays text in the SVG, so the browser's fonts draw class names in any script."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
