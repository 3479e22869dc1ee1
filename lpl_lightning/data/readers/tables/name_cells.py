"""What the cells of a label column mean: one name, or several."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable

from lpl_lightning.class_aware import Task
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.readers.base import option_flags
from lpl_lightning.data.readers.tables.label_studio import names_in_value
from lpl_lightning.errors import LPLError

Names = tuple[str, ...]

_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")
_VECTOR = re.compile(r"[\[(]?[01](\.0?)?([ ,;|]+[01](\.0?)?){2,}[\])]?")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")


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
