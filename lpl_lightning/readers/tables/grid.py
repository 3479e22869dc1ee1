"""A table's column names and rows, whatever file or DataFrame they came from."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.class_names import column_key
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.drawings import Drawing
from lpl_lightning.readers.survey import Survey
from lpl_lightning.utilities.errors import LPLError, listing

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
