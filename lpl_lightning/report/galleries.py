"""The parts of a report that show images: confused pairs, the surest mistakes, labels in doubt, and look-alikes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpl_lightning.report.examples import MOST_EXAMPLES, picture_of
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.markup import name, section, text
from lpl_lightning.report.mistakes import NO_CLASS
from lpl_lightning.report.pictures import LARGE, SMALL, as_jpeg, outline_of
from lpl_lightning.report.results import REVIEW
from lpl_lightning.report.subject import Subject
from lpl_lightning.report.summary import look_alikes_of

Example = Mapping[str, Any]
_SAME_OUTLINE = 0.97
_VIEWER = (
    '<dialog id="viewer" aria-label="Enlarged image"><div class="buttons">'
    '<button id="earlier" type="button" aria-label="Previous image">←</button>'
    '<button id="later" type="button" aria-label="Next image">→</button>'
    '<button id="close" type="button" autofocus>Close</button></div>'
    '<div class="view"><div id="enlarged"></div><div id="beside"></div></div>'
    '<div class="buttons"><input id="path" readonly aria-label="Path of the file">'
    '<button id="copy" type="button" aria-live="polite">Copy path</button></div></dialog>'
)


class Galleries:
    """Makes the sections, and last the viewer, with examples of the classes that they have shown."""

    def __init__(self, subject: Subject, *, images: bool) -> None:
        self.subject = subject
        self.images = images
        self._scored = read_image_results(subject.run_folder, subject.stage).examples
        self._trained = read_image_results(subject.run_folder, "cv").examples if subject.details.get("cv") else {}
        self._classes: set[int] = set()

    def confused_pairs(self) -> str:
        subject = self.subject
        pairs = subject.scores.recorded.get("confused")
        if not pairs:
            return ""
        support = subject.scores.recorded["classes"]["support"]
        examples = self._scored.get("confused", self._scored.get("mistakes", []))
        items = []
        for given, said, images in pairs:
            names = f'{self._name(given)} <span class="arrow">→</span> {self._name(said)}'
            amount = f"{images:,} <small>of {support[given]:,}</small>"
            bar = f'<span class="bar"><i style="width:{100 * images / support[given]:.0f}%"></i></span>'
            row = f'<span>{names}</span><span class="amount">{amount}</span>{bar}'
            cards = self._cards([each for each in examples if (each["given"], each["said"]) == (given, said)])
            if cards:
                items.append(f'<li><details><summary class="pair">{row}</summary>{cards}</details></li>')
            else:
                items.append(f'<li class="pair">{row}</li>')
        note = "Images of the first class that were taken for the second."
        if subject.multilabel:
            note = "Images in which the first label was missed and the second wrongly given."
        if any("<details>" in item for item in items):
            note += " Open a pair to see some of them."
        return section("Most confused", note + subject.whose, f'<ol class="pairs">{"".join(items)}</ol>')

    def surest_mistakes(self) -> str:
        cards = self._cards(self._scored.get("mistakes", []))
        note = (
            "The model was sure of these, and the label disagrees. Sometimes it is the label that is wrong. "
            "Select a picture to enlarge it."
        )
        return cards and section("Surest mistakes", note + self.subject.whose, cards)

    def doubtful_labels(self) -> str:
        examples = self._trained.get("doubtful")
        if examples is None:
            return ""
        note = (
            "Training images whose label surprised a model that was trained without them. None is here just because "
            f"its class is rare. <code>{REVIEW}</code> in the run's folder has the whole list.{self.subject.whose}"
        )
        content = self._cards(examples) if examples else "<p>The model doubts none of the labels.</p>"
        return section("Labels to check", note, content)

    def look_alikes(self) -> str:
        if not look_alikes_of(self.subject.details):
            return ""
        examples = self._trained.get("look_alikes", []) if self.images else []
        cards = [self._card(example, self._name(example["given"]))[0] for example in examples]
        pairs = "".join(f'<div class="twins">{"".join(cards[at : at + 2])}</div>' for at in range(0, len(cards), 2))
        note = (
            "Pairs of training images that look alike to the model. If a pair shows one specimen twice, the model is "
            "tested on what it has already seen. A <code>group</code> column in the label table prevents that."
        )
        return f'<div id="look-alikes">{section("Look-alikes", note, f"<div class=pairs-of-cards>{pairs}</div>")}</div>'

    def viewer(self) -> str:
        pictures: dict[int, list[str]] = {}
        for examples in (self._scored, self._trained):
            known = set(pictures)
            for example in examples.get("classes", []):
                picture = picture_of(example, SMALL) if example["given"] in self._classes - known else None
                if picture is not None:
                    pictures.setdefault(example["given"], []).append(_img(as_jpeg(picture, SMALL)))
        templates = []
        for index, images in pictures.items():
            row = f'<h3>Examples of {self._name(index)}</h3><div class="examples">{"".join(images)}</div>'
            templates.append(f'<template id="class-{int(index)}">{row}</template>')
        return "\n".join([*templates, _VIEWER])

    def _cards(self, examples: Sequence[Example]) -> str:
        """Of pictures with the same mistake that look the same, only the first is shown."""
        if not (self.images and examples):
            return ""
        cards = []
        missing = 0
        outlines: dict[tuple[int, int], list[np.ndarray]] = {}
        for example in examples[:MOST_EXAMPLES]:
            card, outline = self._card(example, self._verdicts(example))
            earlier = outlines.setdefault((example["given"], example["said"]), [])
            if outline is None:
                missing += "path" in example
            elif any(outline @ other > _SAME_OUTLINE for other in earlier):
                continue
            else:
                earlier.append(outline)
            cards.append(card)
        remark = f'<p class="note">{missing} of these files have moved, or cannot be read.</p>' if missing else ""
        return f'{remark}<div class="cards">' + "\n".join(cards) + "</div>"

    def _card(self, example: Example, caption: str) -> tuple[str, np.ndarray | None]:
        """Return the card, and its picture's outline if it has one."""
        source = name(os.path.basename(example["path"])) if "path" in example else f"image {int(example['image'])}"
        caption = f'<figcaption>{caption}<small class="source">{source}</small></figcaption>'
        picture = picture_of(example, LARGE)
        if picture is None:
            return f'<figure><span class="picture">no image</span>{caption}</figure>', None
        classes = [int(index) for index in dict.fromkeys([example["given"], example["said"]]) if index != NO_CLASS]
        self._classes.update(classes)
        data = f'data-classes="{" ".join(map(str, classes))}" data-path="{text(example.get("path", ""))}"'
        button = f'<button class="enlarge" type="button" aria-label="Enlarge" {data}>'
        return f"<figure>{button}{_img(as_jpeg(picture, LARGE))}</button>{caption}</figure>", outline_of(picture)

    def _verdicts(self, example: Example) -> str:
        given, said = example["given"], example["said"]
        chance = f"<small>{_chance(example['probability'])}</small>"
        if given == NO_CLASS:
            return f"<dl><dt>not labelled, but the model sees<dd>{self._name(said)} {chance}</dl>"
        if said == NO_CLASS:
            return f"<dl><dt>labelled, but the model misses<dd>{self._name(given)} {chance}</dl>"
        return f"<dl><dt>labelled<dd>{self._name(given)}<dt>the model says<dd>{self._name(said)} {chance}</dl>"

    def _name(self, index: int) -> str:
        return "" if index == NO_CLASS else name(self.subject.class_names[index]).replace("_", "_<wbr>")


def _img(jpeg: str) -> str:
    return f'<img class="picture" alt="" src="data:image/jpeg;base64,{jpeg}">'


def _chance(probability: float) -> str:
    if probability < 0.01:
        return "&lt;1%"
    return "&gt;99%" if probability > 0.99 else f"{probability:.0%}"
