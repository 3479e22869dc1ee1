"""What label cells mean: one class name or several or, in 0/1 columns, yes, no or unknown."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import Literal

from lpl_lightning.data.class_names import plain_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.survey import option_flags
from lpl_lightning.readers.tables.grid import NOT_LABELLED
from lpl_lightning.readers.tables.json_records import names_in_value
from lpl_lightning.utilities.errors import LPLError
from lpl_lightning.utilities.files import as_text_cell

Names = tuple[str, ...]
_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")
_VECTOR = re.compile(r"[\[(]?[01](\.0?)?([ ,;|]+[01](\.0?)?){2,}[\])]?")
_COULD_BE_DIVIDED = re.compile(r"[;|, \[{]")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")
Answer = Literal["no", "yes", "unknown"]
Mark = Literal["no", "yes", "minus_one", "unsure", "blank"]
_NUMBERS: dict[float, Mark] = {0: "no", 1: "yes", -1: "minus_one"}
_WORDS: dict[str, Mark] = {
    "": "blank",
    **dict.fromkeys(("true", "yes", "y", "x", "wahr", "vrai", "verdadero"), "yes"),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso"), "no"),
    **dict.fromkeys(("?", "na", "n/a", "nan"), "unsure"),
}


def names_in_cells(
    cells: Collection[str], separator: str | None, *, plural: bool, task: Task | None, origin: object
) -> tuple[dict[str, Names], str]:
    """Return the class names in each distinct cell, and the separator that was used.

    The separator "" is none, but unlike ``"none"`` it lets a cell be a list. None is found from the cells.
    """
    if separator is None and _hold_vectors(cells):
        raise LPLError(
            f"In {origin}, labels such as {max(cells)[:40]!r} are rows of 0 and 1, not names.\n"
            "Give each label a 0/1 column of its own, or write the labels' names in the cell."
        )
    if not separator and _hold_lists(cells):
        return {cell: _distinct(_items(cell, origin)) for cell in cells}, ""
    if separator is None:
        separator = _find_separator(set(map(plain_name, cells)), plural, task, origin)
    if not separator or separator == "none":
        return {cell: _distinct([cell]) for cell in cells}, ""
    return {cell: _distinct(plain_name(cell).split(separator)) for cell in cells}, separator


def _distinct(names: Iterable[str]) -> Names:
    plain = map(plain_name, names)
    return tuple(dict.fromkeys(name for name in plain if name and name not in _SPREADSHEET_ERRORS))


def _hold_vectors(cells: Collection[str]) -> bool:
    return any(cells) and all(_VECTOR.fullmatch(cell) for cell in cells if cell)


def _hold_lists(cells: Collection[str]) -> bool:
    """Label Studio writes one choice as it is and several as JSON, so one cell of JSON is enough."""
    if any(cell.startswith(('{"', '[{"', '["', "['")) and cell.endswith(("}", "]")) for cell in cells):
        return True
    return all(cell.startswith("[") and cell.endswith("]") for cell in cells if cell)


def _items(cell: str, origin: object) -> list[str]:
    """Return the names in a cell of JSON, in a list as Python prints it, or the cell itself."""
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return [cell]
    try:
        value = json.loads(cell, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        if cell.startswith("["):
            return ["".join(item) for item in _ITEM.findall(cell[1:-1])]
        value = None
    names = []
    for item in value if isinstance(value, list) else [value]:
        found = [item] if isinstance(item, str) else None
        if isinstance(item, dict):
            found = names_in_value(item)
        if found is None:
            raise LPLError(
                f"In {origin}, the label {cell[:60]!r} is not a list of names.\n"
                f"Correct it, or name another column: {option_flags('LabelTable', 'label_column', 'NAME')}."
            )
        names += found
    return names


def _find_separator(cells: set[str], plural: bool, task: Task | None, origin: object) -> str:
    """``;`` and ``|`` always separate. Commas and spaces also occur in names, so they need more to go on."""
    several_expected = task == "multi_label" or plural
    for mark in ";|, ":
        divided = {cell: _distinct(cell.split(mark)) for cell in sorted(cells) if mark in cell}
        divided = {cell: parts for cell, parts in divided.items() if len(parts) > 1}
        if not divided:
            continue
        if mark in ";|" or (mark == "," and several_expected and task != "single_label"):
            return mark
        # Evidence: a cell made of numbers, of names that also stand alone, or (weaker) of parts that all recur.
        clear = [cell for cell, parts in divided.items() if all(part in cells or part.isdigit() for part in parts)]
        uses = Counter(part for cell in cells for part in divided.get(cell, (cell,)))
        likely = clear or [cell for cell, parts in divided.items() if all(uses[part] > 1 for part in parts)]
        only_numbers = all(part.isdigit() for part in uses if part)
        if clear and (several_expected or (only_numbers and mark == " " and task is None)):
            return mark
        if likely and (task == "multi_label" or (plural and task is None)):
            return mark
        mostly_clear = 2 * len(clear) > len(divided)
        if (likely and plural) or (clear and mark == ",") or mostly_clear:
            one = option_flags("LabelTable", "label_separator", "none")
            several = option_flags("LabelTable", "label_separator", mark)
            raise LPLError(
                f"In {origin}, {likely[0]!r} could be one class or several.\nSay which: {one}, or {several}."
            )
    return ""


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


def as_label_cell(names: Sequence[str]) -> str:
    """Write names in JSON, but leave one plain word as it is."""
    text = ";".join(names)
    if _COULD_BE_DIVIDED.search(text) or as_text_cell(text) != text or text in ("", NOT_LABELLED):
        return json.dumps(names, ensure_ascii=False)
    return text


def as_path_cell(path: str) -> str:
    """Write a relative path so that no spreadsheet takes it for a formula, and no reader trims it."""
    return f"./{path}" if path[0] in "=+-@'" or path[0].isspace() else path
