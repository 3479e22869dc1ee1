"""One self-contained HTML page for a run or a comparison. Its words and markup are in ``templates/``."""

import base64
import hashlib
import os
import re
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, FunctionLoader, UndefinedError
from markupsafe import Markup, escape

from lpl_lightning.report import plots
from lpl_lightning.report.subject import Subject, read_subject
from lpl_lightning.runs import summary, tables
from lpl_lightning.runs.examples import LARGE, MOST_EXAMPLES, SMALL, as_jpeg, outline_of, picture_of
from lpl_lightning.runs.outcomes import NO_CLASS
from lpl_lightning.runs.results import REVIEW, read_image_results
from lpl_lightning.runs.scores import compared_score, mean_score
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, first_line
from lpl_lightning.utilities.messages import percent, without_empty_columns

_LONGEST_NAME = 120
_SAME_OUTLINE = 0.97


def report_page(folder: files.Location, *others: files.Location, images: bool = True) -> str:
    """Return the page for what ``lpl fit`` or ``lpl compare`` wrote to ``folder``, or one that compares several runs.

    Without ``images``, it has neither the images nor their file names.
    """
    script = asset("page.js")
    try:
        subject = read_subject(folder, *others)
        *earlier, last = subject.runs if others else [files.name_of(folder)]
        return _TEMPLATES.get_template("page.html").render(
            subject=subject,
            title=f"{', '.join(earlier)} and {last}" if earlier else last,
            gallery=Gallery(subject, images=images),
            draw=lambda plot, title: Markup(plots.inline_svg(plot, subject.runs, title) or ""),
            plot_answers=lambda _: plots.answers(subject.image_results.outcomes),
            style=Markup(asset("page.css")),
            script=Markup(script),
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
    except LPLError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, UndefinedError) as error:
        places = " or ".join(map(str, [folder, *others]))
        raise LPLError(
            f"The results in {places} are incomplete or damaged ({first_line(error)}). Run again."
        ) from error


def asset(name: str) -> str:
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


class Gallery:
    """The pictures of a page. A card is a stored example with its ``jpeg``, which is None if the file has gone.

    Attributes:
        scored: The examples of the split that is shown, by kind.
        trained: Those of the cross-validation.
    """

    def __init__(self, subject: Subject, *, images: bool) -> None:
        self.images = images
        self.scored = subject.image_results.examples
        self.trained = read_image_results(subject.run_folder, "cv").examples if subject.details.get("cv") else {}
        self._classes_shown: set[int] = set()

    def cards(self, examples: list[dict[str, Any]]) -> list[dict[str, Any]]:
        cards = []
        for example in examples if self.images else ():
            picture = picture_of(example, LARGE)
            classes = [index for index in dict.fromkeys([example["given"], example["said"]]) if index != NO_CLASS]
            cards.append(
                example | {"picture": picture, "jpeg": picture and as_jpeg(picture, LARGE), "classes": classes}
            )
            self._classes_shown.update(classes if picture else ())
        return cards

    def distinct_cards(self, examples: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Of pictures with the same mistake that look the same, only the first is shown."""
        distinct = []
        outlines: dict[tuple[int, int], list[np.ndarray]] = {}
        for card in self.cards(examples[:MOST_EXAMPLES]):
            earlier = outlines.setdefault((card["given"], card["said"]), [])
            if card["picture"] is not None:
                outline = outline_of(card["picture"])
                if any(outline @ other > _SAME_OUTLINE for other in earlier):
                    continue
                earlier.append(outline)
            distinct.append(card)
        return distinct

    def class_examples(self) -> dict[int, list[str]]:
        """Return small JPEGs of each class that a card has named so far."""
        jpegs: dict[int, list[str]] = {}
        for examples in (self.scored, self.trained):
            wanted = self._classes_shown - jpegs.keys()
            for example in examples.get("classes", []):
                if example["given"] in wanted and (picture := picture_of(example, SMALL)):
                    jpegs.setdefault(example["given"], []).append(as_jpeg(picture, SMALL))
        return jpegs


def _printable(value: object) -> object:
    """Spell out the characters of a text that cannot be printed."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in value)


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"


def _marked(text: str, tag: str, pattern: str) -> Markup:
    """Put the tag around each match."""
    return Markup(re.sub(pattern, rf"<{tag}>\g<0></{tag}>", str(escape(text))))


# As in a browser, any run of white space in a template is one space.
_TEMPLATES = Environment(
    loader=FunctionLoader(lambda name: " ".join(asset(name).split())), autoescape=True, finalize=_printable
)
_TEMPLATES.filters |= {
    "at": lambda values, places: [values[place] for place in places],
    "basename": os.path.basename,
    "counted": summary.counted,
    "marked": _marked,
    "number": "{:,}".format,
    "of_100": summary.of_100,
    "percent": percent,
    "shortened": _shortened,
}
_TEMPLATES.globals.update(
    compared_score=compared_score,
    mean_score=mean_score,
    plots=plots,
    review_file=REVIEW,
    summary=summary,
    tables=tables,
    without_empty_columns=without_empty_columns,
)
