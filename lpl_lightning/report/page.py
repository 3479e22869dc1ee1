"""One self-contained HTML page for a run or a comparison."""

import base64
import hashlib
from importlib import resources

from lpl_lightning import files
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.report import galleries, plots
from lpl_lightning.report.class_table import class_table
from lpl_lightning.report.markup import counted, percent, section, table, text
from lpl_lightning.report.opening import opening_sentences
from lpl_lightning.report.subject import Subject, read_subject
from lpl_lightning.report.svg import inline_svg
from lpl_lightning.report.tables import (
    LONG_TITLES,
    TESTS_ON_VAL,
    cautions,
    comparison_note,
    comparison_rows,
    interval_of,
    score_rows,
)
from lpl_lightning.tuning.table import candidate_rows

_PLOTS = (
    ("Class counts", "Training images per class, on a logarithmic scale.", plots.class_counts),
    ("Score per class", "Does it fall as the classes get rarer?", plots.per_class_scores),
    ("Calibration", "Below the diagonal the model is too sure of itself.", plots.calibration),
    ("Training loss", "That of the perturbed logits.", plots.training_loss),
    ("Validation score", "After each epoch.", plots.validation_score),
    ("Bounds", "At the end of training. Positive for the classes that LPL treats as rare or weak.", plots.bounds),
    (
        "Relative loss variation",
        "How much the perturbation changed each class's last-epoch loss.",
        plots.loss_variation,
    ),
)
_TILES = {
    "single_label": ("top1", "balanced_top1", "top1_few", "macro_f1"),
    "multi_label": ("map", "map_tail", "macro_f1", "micro_f1"),
}
_WITHOUT_SCRIPT = "#classes tr[hidden] { display: table-row; } .controls { display: none; }"


def report_page(folder: files.Location, *, images: bool = True) -> str:
    """Return the page for what ``lpl fit`` or ``lpl compare`` wrote to ``folder``.

    Without ``images``, it has neither the images nor their file names.
    """
    title = text(files.name_of(folder))
    try:
        body = _body(read_subject(folder), title, images)
    except LPLError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise LPLError(
            f"The results in {folder} are incomplete or damaged ({first_line(error)}). Run again."
        ) from error
    script = _asset("page.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_asset('page.css')}</style>"
        f"<noscript><style>{_WITHOUT_SCRIPT}</style></noscript></head>\n"
        f"<body><main>\n{body}\n</main><script>{script}</script></body></html>\n"
    )


def _body(subject: Subject, title: str, images: bool) -> str:
    sentences = "".join(f"<p>{sentence}</p>" for sentence in opening_sentences(subject))
    parts = [
        f'<header><h1>{title}</h1><p class="note">{_training_data(subject)}</p></header>',
        f'<div class="opening">{sentences}</div>',
        _tiles(subject),
        _scores(subject),
        _cross_validation(subject),
        class_table(subject),
        galleries.confused_pairs(subject),
        galleries.surest_mistakes(subject) if images else "",
        galleries.doubtful_labels(subject, images=images),
        _plots(subject),
    ]
    if not images:
        parts.append('<footer class="note">This page was made without images or their file names.</footer>')
    return "\n".join(part for part in parts if part)


def _training_data(subject: Subject) -> str:
    data = subject.details["data"]
    counts = data["class_counts"]
    classes = counted(len(counts), "label" if subject.multilabel else "class")
    sizes = f"from {max(counts):,} down to {min(counts):,}" if max(counts) > min(counts) else f"{max(counts):,}"
    return f"{counted(data['num_samples'], 'training image')}, {classes}, {sizes} each"


def _tiles(subject: Subject) -> str:
    if subject.methods:
        return ""
    tiles = []
    for score in _TILES[subject.details["data"]["task"]]:
        interval = interval_of(subject.details, subject.stage, score)
        if interval is None:
            continue
        value, low, high = interval
        reach = f"margin-left:{percent(low)}%;width:{percent(high - low)}%"
        tiles.append(
            f"<div><span>{LONG_TITLES[score]}</span><strong>{percent(value)}</strong>"
            f'<span class="bar"><i style="{reach}"></i></span><small>{percent(low)} to {percent(high)}</small></div>'
        )
    return f'<div class="tiles">{"".join(tiles)}</div>' if tiles else ""


def _scores(subject: Subject) -> str:
    if subject.methods:
        note = comparison_note(subject.methods, subject.scored_on)
        rows = comparison_rows(subject.methods)
        return section("Methods", _paragraph(note), table(rows, marked=["best"]))
    if not subject.metrics:
        return ""
    bands = "Many: classes with over 100 training images. Few: under 20. Balanced: the mean over the classes."
    if subject.multilabel:
        bands = "Head: labels with 100 training images or more. Tail: under 20."
    notes = ["In percent.", bands, "ECE: the calibration error.", *cautions(subject.details)]
    if subject.details.get("tests_on_val"):
        notes.append(TESTS_ON_VAL)
    return section("Scores", _paragraph(" ".join(notes)), table(score_rows(subject.metrics, subject.details)))


def _cross_validation(subject: Subject) -> str:
    record = subject.details.get("tuning_record")
    if subject.methods or not record or len(record["candidates"]) < 2:
        return ""
    whole_groups = ", with whole groups" if record["grouped"] else ""
    note = (
        f"Out-of-fold scores in percent, from {record['folds']} folds of {record['images']:,} training images"
        f"{whole_groups}. Differences are paired image by image, and it is a tie if the interval holds 0."
    )
    if subject.details.get("cv_before_adapters"):
        note += " These are heads on the frozen network, before the adapters were trained."
    return section("Cross-validation", text(note), table(candidate_rows(record), marked=["chosen"]))


def _plots(subject: Subject) -> str:
    figures = []
    for title, note, plot in _PLOTS:
        drawing = inline_svg(plot, subject.runs, title)
        if drawing is not None:
            figures.append(f'<figure><h3>{title}</h3><p class="note">{note}</p>{drawing}</figure>')
    note = "Each line is a method's mean over its seeds." if subject.methods else ""
    return section("Plots", note, '<div class="plots">' + "\n".join(figures) + "</div>")


def _paragraph(lines: str) -> str:
    return text(" ".join(lines.split()))


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
