"""The parts of a report that show mistakes: confused pairs, the surest mistakes, and labels in doubt."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from lpl_lightning.report.examples import MOST_EXAMPLES, thumbnail_of
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.markup import name, section, text
from lpl_lightning.report.mistakes import NO_CLASS
from lpl_lightning.report.results import REVIEW
from lpl_lightning.report.subject import Subject

Example = Mapping[str, Any]


def confused_pairs(subject: Subject) -> str:
    pairs = subject.scored.get("confused")
    if not pairs:
        return ""
    support = subject.scored["classes"]["support"]
    items = []
    for given, said, images in pairs:
        names = f'{name(subject.class_names[given])} <span class="arrow">→</span> {name(subject.class_names[said])}'
        amount = f"{images:,} <small>of {support[given]:,}</small>"
        bar = f'<span class="bar"><i style="width:{100 * images / support[given]:.0f}%"></i></span>'
        items.append(f'<li><span>{names}</span><span class="amount">{amount}</span>{bar}</li>')
    note = "Images of the first class that were taken for the second."
    if subject.multilabel:
        note = "Images in which the first label was missed and the second wrongly given."
    return section("Most confused", note + _whose(subject), f'<ol class="pairs">{"".join(items)}</ol>')


def surest_mistakes(subject: Subject) -> str:
    examples = read_image_results(subject.run_folder, subject.stage).examples.get("mistakes")
    if not examples:
        return ""
    note = "The model was surest of these, and the label disagrees. Sometimes it is the label that is wrong."
    return section("Surest mistakes", note + _whose(subject), _cards(subject, examples))


def doubtful_labels(subject: Subject, *, images: bool) -> str:
    if not subject.details.get("cv"):
        return ""
    examples = read_image_results(subject.run_folder, "cv").examples.get("doubtful")
    if examples is None:
        return ""
    note = (
        "Training images whose labels surprised a head that never saw them. Each is measured against classes of like "
        f"frequency, so none is here for being rare. <code>{REVIEW}</code> ranks all of them.{_whose(subject)}"
    )
    content = ""
    if not examples:
        content = "<p>The model doubts none of the labels.</p>"
    elif images:
        content = _cards(subject, examples)
    return section("Labels to check", note, content)


def _whose(subject: Subject) -> str:
    return "" if subject.best is None else f" From the first run of {name(subject.best['method'])}."


def _cards(subject: Subject, examples: Sequence[Example]) -> str:
    cards = []
    missing = 0
    for example in examples[:MOST_EXAMPLES]:
        jpeg = thumbnail_of(example)
        picture = '<span class="picture">no image</span>'
        if jpeg is not None:
            picture = f'<img class="picture" alt="" src="data:image/jpeg;base64,{text(jpeg)}">'
        elif "path" in example:
            missing += 1
        cards.append(f"<figure>{picture}<figcaption>{_caption(subject, example)}</figcaption></figure>")
    remark = f'<p class="note">{missing} of these files have moved, or cannot be read.</p>' if missing else ""
    return f'{remark}<div class="cards">' + "\n".join(cards) + "</div>"


def _caption(subject: Subject, example: Example) -> str:
    given = "not given" if example["given"] == NO_CLASS else name(subject.class_names[example["given"]])
    said = "unlikely" if example["said"] == NO_CLASS else name(subject.class_names[example["said"]])
    source = f"image {int(example['image'])}"
    if "path" in example:
        source = name(os.path.basename(example["path"]))
    verdicts = f"<dl><dt>label<dd>{given}<dt>model<dd>{said} <small>{_chance(example['probability'])}</small></dl>"
    breakable = verdicts.replace("_", "_<wbr>")
    return f'{breakable}<small class="source">{source}</small>'


def _chance(probability: float) -> str:
    if probability < 0.01:
        return "&lt;1%"
    return "&gt;99%" if probability > 0.99 else f"{probability:.0%}"
