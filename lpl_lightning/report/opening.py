"""The sentences with which a report opens, as HTML."""

import re

import numpy as np

from lpl_lightning.report import summary
from lpl_lightning.report.class_table import weakest_first
from lpl_lightning.report.markup import counted, listed, name, percent, text
from lpl_lightning.report.methods import comparison_sentences
from lpl_lightning.report.results import REVIEW
from lpl_lightning.report.subject import Subject

_MOST_NAMED = 3
_MOST_CONSIDERED = 10  # of the weakest, for advice
_FEW_IMAGES = 50  # to train on
_AMOUNT = re.compile(r"(?<!on )\b(about |over |under )?\d+ of 100\b")
_FLAG = re.compile(r"--[\w.]+ \S+")


def opening(subject: Subject) -> str:
    scores = subject.scores
    sentences = summary.how_good(scores)
    if not sentences:
        reason = _FLAG.sub(r"<code>\g<0></code>", text(summary.why_unscored(subject.details)))
        return f'<div class="opening"><p>{reason}</p></div>'
    lead = _AMOUNT.sub(r"<strong>\g<0></strong>", text(" ".join(sentences)))
    if subject.methods:
        lead = " ".join(comparison_sentences(subject))
    parts = [f'<p class="lead">{lead}</p>', f'<p class="note">{text(summary.measured_on(scores))}</p>']
    for caution in summary.cautions(scores):
        link = ' <a href="#look-alikes">See examples.</a>' if "look alike" in caution else ""
        parts.append(f'<p class="caution">{text(caution)}{link}</p>')
    parts += [f"<p>{sentence}</p>" for sentence in (weakest_classes(subject), next_step(subject)) if sentence]
    return f'<div class="opening">{"".join(parts)}</div>'


def weakest_classes(subject: Subject) -> str:
    """Name the first rows of the class table, and count the further ones that are as weak."""
    weak = _weak_classes(subject)
    if not weak:
        return ""
    values = subject.class_scores
    named = weak[:_MOST_NAMED]
    last = percent(values[named[-1]])
    ties = sum(percent(values[index]) == last for index in weak[_MOST_NAMED:])
    items = [f"<em>{name(subject.class_names[index])}</em> ({_standing(subject, index)})" for index in named]
    nouns = "labels" if subject.multilabel else "classes"
    subject_and_verb = f"{subject.scores.noun} is" if len(named) == 1 else f"{nouns} are"
    whose = "" if subject.best is None else f"For {name(subject.best['method'])}, the"
    sentence = f"{whose or 'The'} weakest {subject_and_verb} {listed(items)}."
    if ties:
        sentence += f" {ties:,} more {'is' if ties == 1 else 'are'} as weak, at {last}%."
    return sentence


def _weak_classes(subject: Subject) -> list[int]:
    """Return the classes that are weaker than the best, the weakest first."""
    values = subject.class_scores
    if np.isnan(values).all():
        return []
    order = weakest_first(subject)
    return order[values[order] < np.nanmax(values)].tolist()


def _standing(subject: Subject, index: int) -> str:
    value = subject.class_scores[index]
    classes = subject.scores.recorded.get("classes")
    if classes is None or subject.methods:
        return f"{percent(value)}%"
    images = counted(classes["support"][index], "image")
    if subject.multilabel:
        return f"{percent(value)}% on {images}"
    return f"{round(value * classes['support'][index]):,} of {images} right"


def next_step(subject: Subject) -> str:
    step = "" if subject.methods else _trust_the_score(subject) or _raise_the_score(subject)
    return step and f"<strong>What would help most:</strong> {step}"


def _trust_the_score(subject: Subject) -> str:
    scores = subject.scores
    if summary.look_alikes_of(subject.details):
        return (
            "say which images show the same specimen, patient or video. List the images in a table with a column "
            "named <code>group</code>, and fit again."
        )
    if summary.has_few_groups(scores):
        return "images from more groups. More images from the same groups would tell little."
    unscored = np.flatnonzero(np.isnan(subject.class_scores))
    if len(unscored) > len(subject.class_names) / 4:
        kind = "more" if scores.stage == "cv" else scores.kind
        return f"{kind} images of those that could not be scored, such as {_names(subject, unscored.tolist())}."
    return ""


def _raise_the_score(subject: Subject) -> str:
    counts = subject.details["data"]["class_counts"]
    weakest = _weak_classes(subject)[:_MOST_CONSIDERED]
    if not weakest:
        if np.all(subject.class_scores[~np.isnan(subject.class_scores)] == 1):
            return "a test on images from another day, place or camera, since these show no weak class."
        return "more labelled images of every kind."
    scarce = [index for index in weakest if counts[index] < _FEW_IMAGES][:_MOST_NAMED]
    if scarce:
        sizes = listed([f"{counts[index]:,}" for index in scarce])
        verb = "has" if len(scarce) == 1 else "have"
        return f"label more images of {_names(subject, scarce)}, which {verb} only {sizes} to learn from."
    advice = f"check the labels of {_names(subject, weakest)}, since there is no lack of images to learn from."
    if subject.details.get("cv"):
        return f"{advice} <code>{REVIEW}</code> lists the most doubtful labels first."
    return f"{advice} The mistakes below show what goes wrong."


def _names(subject: Subject, classes: list[int]) -> str:
    return listed([f"<em>{name(subject.class_names[index])}</em>" for index in classes[:_MOST_NAMED]])
