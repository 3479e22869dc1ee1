"""Tables as text: CSV, TSV, and lists with spaces between their cells."""

import csv
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from lpl_lightning.data.class_names import column_key
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import mark_of
from lpl_lightning.readers.tables.grid import Grid, Row
from lpl_lightning.readers.text import filled_lines, lines_of
from lpl_lightning.utilities.errors import LPLError

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_NUMBER = re.compile(r"-?[0-9.]+")


class _Line(NamedTuple):
    """A line, as cut by one delimiter."""

    cells: list[str]
    delimiter: str
    number: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def grid_by_header(path: Path, text: str, delimiter: str | None, image_column: str | None) -> Grid | None:
    """Find the header below any title rows: it names an image column, or stands above an image file's name."""
    wanted = (
        (*column_names.IMAGE, "imgfilename", "objectannotationcategory")
        if image_column is None
        else (column_key(image_column),)
    )
    above: list[_Line] = []
    for cuts in _first_lines(text, delimiter):
        wide = [cut for cut in cuts if cut.filled > 1]
        for cut in wide or cuts:
            if any(column_key(cell) in wanted for cell in cut.cells):
                return _grid(path, text, cut)
        for cut in wide:
            if image_column is None and any(map(is_image_name, cut.cells)):
                return _grid(path, text, _header_of(cut, above, is_image_name))
        above = wide or above
    return None


def grid_by_files(path: Path, text: str, delimiter: str | None, names_a_file: Callable[[str], bool]) -> Grid | None:
    """Find the header above the first row that names a file. Rows of missing files may stand between the two."""
    above: list[_Line] = []
    for cuts in _first_lines(text, delimiter):
        cut = cuts[0]
        if any(map(names_a_file, filter(None, cut.cells))):
            above.sort(key=lambda line: not _names_a_label_column(line))
            return _grid(path, text, _header_of(cut, above, names_a_file))
        if cut.filled == 0:
            above = [line for line in above if _names_a_label_column(line)] or above[-1:]
        elif cut.filled > 1 or len(cut.cells) == 1:
            above.append(cut)
    return None


def _first_lines(text: str, delimiter: str | None) -> Iterator[list[_Line]]:
    """Yield each line as every delimiter cuts it, the cut with most cells first."""
    for number, line in enumerate(islice(lines_of(text), _HEADER_WITHIN), 1):
        cuts = [_Line(_cells(line, mark), mark, number) for mark in delimiter or _DELIMITERS]
        yield sorted(cuts, key=lambda cut: -cut.filled)


def _names_a_label_column(line: _Line) -> bool:
    return any(column_key(cell) in column_names.LABEL for cell in line.cells)


def _header_of(first_row: _Line, above: list[_Line], is_image: Callable[[str], bool]) -> _Line:
    """Return the first line of ``above`` that is shaped like the row, or else make up a header."""
    for line in above:
        if line.delimiter == first_row.delimiter and len(line.cells) == len(first_row.cells):
            return line
    image = list(map(is_image, first_row.cells)).index(True)
    names = [f"column {number + 1}" for number in range(len(first_row.cells))]
    names[image] = "image"
    others = {column: cell for column, cell in enumerate(first_row.cells) if column != image}
    numbers = [cell for cell in others.values() if _NUMBER.fullmatch(cell)]
    words = [column for column, cell in others.items() if cell not in numbers]
    has_box = len(numbers) == 4 and not all(map(mark_of, numbers))
    if len(others) == 1:
        names[1 - image] = "label"
    elif has_box and len(words) == 1:
        names[words[0]] = "label"
    return _Line(names, first_row.delimiter, first_row.number - 1)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _grid(path: Path, text: str, header: _Line) -> Grid:
    return Grid(path, header.cells, partial(_rows, path, text, header))


def _rows(path: Path, text: str, header: _Line) -> Iterator[Row]:
    names, delimiter, header_line = header
    lines = islice(lines_of(text), header_line, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(names)
    row = header_line + 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if len(cells) != width:
                if any(cells[width:]):
                    raise LPLError(
                        f"{path} row {row} has {len(cells)} cells, but the header has {width}. "
                        f"Put quotes around cells that hold {delimiter!r}."
                    )
                cells = (cells + [""] * width)[:width]
            if any(cells) and cells != names:
                yield row, cells
            row = header_line + reader.line_num + 1
    except csv.Error as error:
        raise LPLError(f"{path} row {row} is not valid CSV ({error}). Check its quotes.") from error


def spaced_grid(path: Path, text: str) -> Grid | None:
    """Read lines that begin with an image file. Above them may stand their number and a header.

    CelebA's header has no name for the column of images.
    """
    header: list[str] = []
    for number, line in islice(filled_lines(text), 3):
        cells = line.split()
        if len(cells) > 1 and is_image_name(cells[0]):
            return _spaced_rows(path, text, header, len(cells), number)
        header = [] if line.isdigit() else cells
    return None


def _spaced_rows(path: Path, text: str, header: list[str], width: int, first_row: int) -> Grid | None:
    if len(header) == width - 1:
        names = ["image", *header]
    elif len(header) == width:
        names = header
    elif width == 2:
        names = ["image", "label"]
    else:
        return None

    def rows() -> Iterator[Row]:
        for number, line in filled_lines(text):
            if number < first_row:
                continue
            cells = line.split()
            if len(cells) != width:
                raise LPLError(f"{path} row {number} has {len(cells)} cells instead of {width}. Save the list as CSV.")
            yield number, cells

    return Grid(path, names, rows)
