"""One self-contained HTML page for a run or a comparison."""

import base64
import hashlib
from collections.abc import Callable
from importlib import resources

import numpy as np
from matplotlib.figure import Figure

from lpl_lightning import files
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.report import methods, plots, score_tables
from lpl_lightning.report.class_table import class_table
from lpl_lightning.report.galleries import Galleries
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.markup import counted, listed, section, text
from lpl_lightning.report.opening import opening
from lpl_lightning.report.subject import Subject, read_subject
from lpl_lightning.report.summary import of_100
from lpl_lightning.report.svg import inline_svg

Plot = tuple[str, str, Callable[[plots.Runs], Figure | None]]
_PLOTS: list[Plot] = [
    ("Class counts", "Training images per class, on a logarithmic scale.", plots.class_counts),
    ("Score per class", "Does it fall as the classes get rarer?", plots.per_class_scores),
    ("Calibration", "Below the diagonal the model is too sure of itself.", plots.calibration),
    ("Training loss", "The error that training lowers, after each epoch: a pass over the images.", plots.training_loss),
    ("Validation score", "On images that were held out, after each epoch.", plots.validation_score),
]
_PERTURBATION_PLOTS: list[Plot] = [
    ("Bounds", "How far each class's logits may move. Positive for those treated as rare or weak.", plots.bounds),
    ("Relative loss variation", "How much that changed each class's loss in the last epoch.", plots.loss_variation),
]
_WITHOUT_SCRIPT = "#classes tr[hidden] { display: table-row; } .controls { display: none; }"


def report_page(folder: files.Location, *others: files.Location, images: bool = True) -> str:
    """Return the page for what ``lpl fit`` or ``lpl compare`` wrote to ``folder``, or one that compares several runs.

    Without ``images``, it has neither the images nor their file names.
    """
    folders = [folder, *others]
    try:
        subject = read_subject(*folders)
        title = text(listed(list(subject.runs)) if others else files.name_of(folder))
        body = _body(subject, title, images)
    except LPLError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        places = " or ".join(map(str, folders))
        raise LPLError(
            f"The results in {places} are incomplete or damaged ({first_line(error)}). Run again."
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
    galleries = Galleries(subject, images=images)
    seeds = (
        "Each line is a method's mean over its seeds." if any(len(runs) > 1 for runs in subject.runs.values()) else ""
    )
    perturbation = "In training, the method moves the logits, which are the model's raw scores for each class."
    parts = [
        f'<header><h1>{title}</h1><p class="note">{_training_data(subject)}</p></header>',
        opening(subject),
        score_tables.tiles(subject),
        methods.comparison(subject),
        class_table(subject),
        galleries.confused_pairs(),
        galleries.surest_mistakes(),
        galleries.doubtful_labels(),
        galleries.look_alikes(),
        _answers(subject),
        score_tables.all_scores(subject),
        _plots("Plots", seeds, _PLOTS, subject),
        methods.backbone(subject),
        methods.chosen_method(subject),
        _plots("The perturbation", perturbation, _PERTURBATION_PLOTS, subject),
        galleries.viewer(),
    ]
    if not images:
        parts.append('<footer class="note">This page was made without images or their file names.</footer>')
    return "\n".join(part for part in parts if part)


def _training_data(subject: Subject) -> str:
    data = subject.details["data"]
    counts = data["class_counts"]
    sizes = f"{min(counts):,} to {max(counts):,}" if max(counts) > min(counts) else f"{max(counts):,}"
    noun = subject.scores.noun
    images = counted(data["num_samples"], "image")
    return f"Trained on {images} of {counted(len(counts), noun)}, with {sizes} images a {noun}."


def _answers(subject: Subject) -> str:
    outcomes = read_image_results(subject.run_folder, subject.stage).outcomes
    title = "If it answers only when it is sure"
    drawing = inline_svg(lambda _: plots.answers(outcomes), subject.runs, title)
    if outcomes is None or drawing is None:
        return ""
    note = "The model can leave the images that it is least sure of to a person."
    answered, right = plots.answer_curve(outcomes, balanced=False)
    place = np.searchsorted(answered, 0.8)
    if answered[place] < 1:
        note += f" Of the surest {answered[place]:.0%}, it names the right class for {of_100(right[place])}."
    note += " <code>lpl predict --min_accuracy 0.95</code> answers only as many as reach that share."
    return section(title, note + subject.whose, f'<div class="plots"><figure>{drawing}</figure></div>')


def _plots(title: str, note: str, wanted: list[Plot], subject: Subject) -> str:
    figures = []
    for own_title, own_note, plot in wanted:
        drawing = inline_svg(plot, subject.runs, own_title)
        if drawing is not None:
            figures.append(f'<figure><h3>{own_title}</h3><p class="note">{own_note}</p>{drawing}</figure>')
    return section(title, note, '<div class="plots">' + "\n".join(figures) + "</div>") if figures else ""


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
