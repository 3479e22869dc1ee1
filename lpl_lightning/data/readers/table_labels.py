"""What a table's label cells mean: one name, several names, or one 0/1 column per label."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

from lpl_lightning.class_aware import Task
from lpl_lightning.errors import LPLError, listing

_WORDS = dict.fromkeys(("true", "yes", "y", "x"), True) | dict.fromkeys(("false", "no", "n", ""), False)
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")
_OPTION = "--data.reader LabelTable --data.reader.label_separator"

Marks = tuple[tuple[str, str], ...]
"""A row's cells that do not say no, as (column, text)."""


@lru_cache(1024)
def truth(cell: str) -> bool | None:
    """Read a cell as yes or no, however a program or a spreadsheet has spelt 1 and 0. Anything else is None."""
    try:
        return {0.0: False, 1.0: True}.get(float(cell.replace(",", ".")))
    except ValueError:
        return _WORDS.get(cell.casefold())


def split_cells(
    cells: Collection[str], separator: str | None, *, plural: bool, task: Task | None, origin: object
) -> tuple[dict[str, tuple[str, ...]], str]:
    """Return the class names in each distinct cell, and the separator that was used ("" for none)."""
    if separator is None and all(cell.startswith("[") and cell.endswith("]") for cell in cells if cell):
        return {cell: _distinct(["".join(item) for item in _ITEM.findall(cell[1:-1])]) for cell in cells}, ""
    if separator is None:
        separator = _find_separator(cells, plural, task, origin)
    if not separator or separator == "none":
        return {cell: (cell,) if cell else () for cell in cells}, ""
    return {cell: _distinct(cell.split(separator)) for cell in cells}, separator


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(str.strip, names))))


def _find_separator(cells: Collection[str], plural: bool, task: Task | None, origin: object) -> str:
    """``;`` and ``|`` always separate. Commas and spaces also occur in names, so they need more to go on."""
    several = task == "multi_label" or plural
    for mark in ";|, ":
        divided = {cell: parts for cell in cells if mark in cell and len(parts := _distinct(cell.split(mark))) > 1}
        if not divided:
            continue
        if mark in ";|" or (mark == "," and several and task != "single_label"):
            return mark
        uses = Counter(part for cell in cells for part in divided.get(cell, (cell,)))
        # Evidence: a cell made of numbers, of names that also stand alone, or (weaker) of parts that all recur.
        clear = [c for c, parts in divided.items() if all(p in cells or p.isdigit() for p in parts)]
        likely = clear or [cell for cell, parts in divided.items() if all(uses[part] > 1 for part in parts)]
        if (clear and several) or (likely and task == "multi_label") or (likely and plural and task is None):
            return mark
        if (likely and plural) or (clear and mark == ","):
            raise LPLError(
                f"In {origin}, {likely[0]!r} could be one class or several.\n"
                f"Say which: {_OPTION} none, or {_OPTION} '{mark}'."
            )
    return ""


def indicator_columns(columns: Sequence[str], rows: dict[Marks, int], origin: object) -> list[str]:
    """Return the columns that hold only yes and no. ``rows`` has the first row number of each distinct row."""
    odd: dict[str, dict[str, int]] = {}
    affirmed = set()
    for marks, row in rows.items():
        for column, text in marks:
            if truth(text):
                affirmed.add(column)
            else:
                odd.setdefault(column, {}).setdefault(text, row)
    for column, values in odd.items():
        if column in affirmed and len(values) <= 2:
            text, row = next(iter(values.items()))
            raise LPLError(f"{origin} row {row} has {text!r} in the 0/1 column {column!r}. Make it 0 or 1.")
    found = [column for column in columns if column not in odd]
    if not found:
        raise LPLError(
            f"{origin} has no label column among {listing(map(repr, columns))}.\n"
            "Name it: --data.reader LabelTable --data.reader.label_column NAME."
        )
    return found
