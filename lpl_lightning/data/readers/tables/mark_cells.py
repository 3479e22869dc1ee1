"""What the cells of 0/1 columns mean: yes, no, or that nobody knows."""

from collections.abc import Collection
from functools import lru_cache
from typing import Literal

from lpl_lightning.data.readers.base import option_flags
from lpl_lightning.errors import LPLError

Answer = Literal["no", "yes", "unknown"]
Mark = Literal["no", "yes", "minus_one", "unsure", "blank"]

_NUMBERS: dict[float, Mark] = {0: "no", 1: "yes", -1: "minus_one"}
_WORDS: dict[str, Mark] = {
    "": "blank",
    **dict.fromkeys(("true", "yes", "y", "x", "wahr", "vrai", "verdadero"), "yes"),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso"), "no"),
    **dict.fromkeys(("?", "na", "n/a", "nan"), "unsure"),
}


@lru_cache(1024)
def mark_of(cell: str) -> Mark | None:
    """Read a cell, however a program or a spreadsheet has spelt 1, 0 and -1. Anything else is None."""
    word = cell.casefold()
    if word in _WORDS:
        return _WORDS[word]
    try:
        return _NUMBERS.get(float(cell.replace(",", ".").replace("−", "-")))
    except ValueError:
        return None


def answers_of(
    first_places: dict[str, tuple[str, str]], uncertain: Answer | None, blank: Answer | None
) -> tuple[dict[str, Answer], list[str]]:
    """Return what each distinct cell means, and a note on anything that was assumed.

    ``first_places`` has the table's row and the column in which each is first seen.
    """
    marks = {cell: mark_of(cell) for cell in first_places}
    notes = []
    if uncertain is None and _are_signs(marks.values(), blank):
        uncertain = "no"
        notes.append("Took +1 as yes and -1 as no.")
    if blank is None and uncertain == "unknown" and "blank" in marks.values():
        blank = "unknown"
        notes.append("Took blank cells as unknown too. To take them as no: --data.reader.blank no.")
    meanings: dict[Mark | None, Answer | None] = {"no": "no", "yes": "yes", "blank": blank or "no"}
    meanings |= {"minus_one": uncertain, "unsure": uncertain}
    answers: dict[str, Answer] = {}
    for cell, mark in marks.items():
        answer = meanings.get(mark)
        if answer is not None:
            answers[cell] = answer
            continue
        row, column = first_places[cell]
        found = f"{row} has {cell!r} in the 0/1 column {column!r}."
        if mark is None:
            cure = option_flags("LabelTable", "label_column", column)
            pick = option_flags("LabelTable", "label_columns", "NAME,NAME")
            raise LPLError(
                f"{found}\nMake it 0 or 1, name the column that holds the classes, as in: {cure}, "
                f"or pick the 0/1 columns that are labels: {pick}."
            )
        cure = option_flags("LabelTable", "uncertain", "unknown")
        raise LPLError(f"{found}\nSay whether that means no, yes or unknown, as in: {cure}.")
    return answers, notes


def _are_signs(marks: Collection[Mark | None], blank: Answer | None) -> bool:
    """Where nothing else says no, -1 does."""
    others = set(marks) - {"yes", "minus_one"}
    if blank is not None:
        others.discard("blank")
    return "minus_one" in marks and not others
