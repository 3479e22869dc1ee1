"""A table's columns and rows, whatever file or DataFrame they came from, and what its label cells mean."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import column_key, plain_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.drawings import Drawing, number_in
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.utilities.files import as_text_cell
from lpl_lightning.utilities.messages import LPLError, listing

if TYPE_CHECKING:
    from pandas import DataFrame


Row = tuple[int, list[str]]
"""A row's number in its file, and its trimmed cells."""
LABEL_TABLE = "label table"
NOT_LABELLED = "?"
"""The label of an image that nobody has labelled yet."""
VIDEOS = (".avi", ".mp4", ".mpeg", ".mpg", ".asf", ".mov", ".mkv", ".wmv")
_HALF_CHARACTERS = re.compile("[\\ud800-\\udc7f\\udd00-\\udfff]")  # the others stand for bytes of file names
_FIRST_ROWS = 2000
Names = tuple[str, ...]
_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")
_OTHER_LABEL_KEYS = ("choices", "taxonomy", "label", "categories", "category")
_VECTOR = re.compile(r"[\[(]?[01](\.0?)?([ ,;|]+[01](\.0?)?){2,}[\])]?")
_COULD_BE_DIVIDED = re.compile(r"[;|, \[{]")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")
Answer = Literal["no", "yes", "unknown"]
Mark = Literal["no", "yes", "minus_one", "unsure", "blank"]
_NUMBERS: dict[float | None, Mark] = {0: "no", 1: "yes", -1: "minus_one"}
_WORDS: dict[str, Mark] = {
    "": "blank",
    **dict.fromkeys(("true", "yes", "y", "x", "wahr", "vrai", "verdadero"), "yes"),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso"), "no"),
    **dict.fromkeys(("?", "na", "n/a", "nan"), "unsure"),
}


@dataclass(frozen=True)
class Export:
    """What a published format says about a table. Columns that it does not name are found as in any table.

    Attributes:
        layout: The format's name.
        image: The column of images.
        label: The column of class names. A cell is one name, a JSON list, or :data:`NOT_LABELLED`.
        group: The column of groups.
        never_labels: Columns that are labels only if the user says so.
        lineage: Gives a class's taxon at each rank, the widest first, from its name and one of its rows.
        unlabelled: Why rows have no label, for the account.
        notes: What was assumed.
        drawing: Gives a row's boxes, if the format has its own way to state them.
    """

    layout: str = LABEL_TABLE
    image: str | None = None
    label: str | None = None
    group: str | None = None
    never_labels: Sequence[str] = ()
    lineage: Callable[[str, list[str]], dict[str, str]] | None = None
    unlabelled: str = "without a label"
    notes: Sequence[str] = ()
    drawing: Callable[[list[str]], Drawing] | None = None


@dataclass(eq=False)
class Grid:
    """Cells in named columns.

    Attributes:
        path: The file.
        names: The columns' names.
        rows: Starts a pass over the rows that are not empty.
        sheet: The sheet's name, in a workbook of several.
        export: What its published format says, if it has one.
        passed_over: Why each other row of the file is not among ``rows``. It is complete after a pass.
        delimiter: That of a text file.
        header_lines: How many lines of a text file come before its first row.
    """

    path: Path
    names: list[str]
    rows: Callable[[], Iterator[Row]]
    sheet: str | None = None
    export: Export | None = None
    passed_over: dict[int, str] = field(default_factory=dict)
    delimiter: str = ""
    header_lines: int = 0

    def __str__(self) -> str:
        return str(self.path) if self.sheet is None else f"{self.path} (sheet {self.sheet!r})"

    @property
    def known(self) -> Export:
        """What is known without guessing, which for a table of no published format is nothing."""
        return self.export or Export()

    @cached_property
    def first_rows(self) -> list[list[str]]:
        """Enough rows to judge the columns by. A damaged row ends them; the full pass reports it."""
        rows = []
        try:
            for _, cells in islice(self.rows(), _FIRST_ROWS):
                rows.append(cells)
        except LPLError:
            pass
        return rows

    def first_cells(self, column: int) -> list[str]:
        """Return the column's distinct cells in :attr:`first_rows`, without the blank one."""
        return list(dict.fromkeys(cells[column] for cells in self.first_rows if cells[column]))

    def cell_of(self, *keys: str) -> Callable[[list[str]], str]:
        """Return what gives a row's cell in the first of these columns that there is, or else a blank."""
        column = self.usual(keys)
        return lambda cells: "" if column is None else cells[column]

    def has(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.names)

    def named(self, name: str) -> int:
        """Return the column that the user named."""
        if self.names.count(name) == 1:
            return self.names.index(name)
        column = self.usual([column_key(name)])
        if column is None:
            raise LPLError(f"{self} has no column {name!r}. Its columns are {listing(map(repr, self.names))}.")
        return column

    def usual(self, keys: Sequence[str], among: Sequence[int] | None = None) -> int | None:
        """Return the column whose name comes first in ``keys``."""
        columns: dict[str, list[int]] = {}
        for column in range(len(self.names)) if among is None else among:
            columns.setdefault(column_key(self.names[column]), []).append(column)
        for key in keys:
            found = columns.get(key, [])
            if len(found) > 1:
                raise LPLError(f"{self} has two columns named {self.names[found[0]]!r}. Rename one.")
            if found:
                return found[0]
        return None


def grid_of_records(path: Path, records: Sequence[tuple[int, dict[str, Any]]]) -> Grid:
    """Lay numbered JSON objects out as rows, with a column for each key."""
    limits.check(path, rows=len(records))
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    limits.check(path, cells=len(keys) * len(records))

    def rows() -> Iterator[Row]:
        for number, record in records:
            values = map(record.get, keys)
            cells = [
                json.dumps(each) if isinstance(each, bool | float) and each == each else as_cell(each)
                for each in values
            ]
            if any(cells):
                yield number, cells

    return Grid(path, [key.strip() for key in keys], rows)


class FrameSurvey(Survey):
    """Stands for a DataFrame as if it were a file called ``name``. Its rows are numbered from 1."""

    def __init__(self, frame: "DataFrame", name: str, task: Task | None, **wanted: bool) -> None:
        super().__init__(Path(name), task, **wanted)
        self.is_file = True
        self.folder = Path()
        self.frame = frame
        self.grid = frame_grid(self.root, frame)

    def walk(self, folder: str | Path, **options: Any) -> Iterator[str]:
        """Never search the working directory: it may be a whole home folder, with namesakes of a missing file."""
        return iter(()) if folder == self.folder else super().walk(folder, **options)


def frame_grid(path: Path, frame: "DataFrame") -> Grid:
    """Spell the cells as a CSV file would. An index that is more than row numbers gives the last columns."""
    limits.check(path, rows=len(frame), cells=frame.size)
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            columns.append(("index" if name is None else name, values))
    names = [str(name).strip() for name, _ in columns]
    cells = [list(map(as_cell, values.astype(object).where(values.notna(), ""))) for _, values in columns]

    def rows() -> Iterator[Row]:
        for number, row in enumerate(zip(*cells, strict=True), 1):
            yield number, list(row)

    return Grid(path, names, rows)


def as_cell(value: object) -> str:
    """Spell a value as a CSV file would, and a list or a dict as JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        value = [item if isinstance(item, dict) else as_cell(item) for item in value if item is not None]
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, float) and value.is_integer():  # one blank turns a column of integers into floats
        value = int(value)
    if isinstance(value, datetime) and value.time() == time():  # a workbook has no type for a date
        value = value.date()
    return _HALF_CHARACTERS.sub("?", str(value)).replace("\0", "").strip()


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
    return _WORDS.get(cell.casefold()) or _NUMBERS.get(number_in(cell))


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


def names_in_value(value: dict[str, Any]) -> list[str] | None:
    """Return the names in a value such as ``{"choices": ["Fox"]}``, or None if it is of a kind that has none.

    >>> names_in_value({"x": 3, "rectanglelabels": ["Fox"]}), names_in_value({"taxonomy": [["Animal", "Hare"]]})
    (['Fox'], ['Animal/Hare'])
    """
    for key, items in value.items():
        if key in _OTHER_LABEL_KEYS or key.endswith("labels"):
            items = items if isinstance(items, list) else [items]
            return ["/".join(map(str, item)) if isinstance(item, list) else str(item) for item in items]
    return None
