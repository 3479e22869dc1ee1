"""Tables as text: CSV, TSV, and lists with spaces between their cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data.catalog import column_key
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import Grid, Row, mark_of
from lpl_lightning.readers.text import filled_lines, lines_of
from lpl_lightning.utilities.messages import LPLError

DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_USUAL_IN_A_HEADER = (*column_names.IMAGE, "imgfilename", "objectannotationcategory", "gbifid", "coreid")
_NUMBER = re.compile(r"-?[0-9.]+")


class _Line(NamedTuple):
    """A row, as cut by one delimiter. It takes up the lines from ``start`` to before ``end``, counted from 0."""

    cells: list[str]
    delimiter: str
    start: int
    end: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def grid_by_header(path: Path, text: str, delimiter: str | None, image_column: str | None) -> Grid | None:
    """Find the header below any title rows: it names an image column, or stands above an image file's name."""
    wanted = _USUAL_IN_A_HEADER if image_column is None else (column_key(image_column),)
    lines = _first_lines(text, delimiter)
    for cuts in lines:
        wide = [cut for cut in cuts if cut.filled > 1]
        for cut in wide or cuts:
            if any(column_key(cell) in wanted for cell in cut.cells):
                return _grid(path, text, cut)
        for cut in wide:
            if image_column is None and any(map(is_image_name, cut.cells)):
                return _grid(path, text, _header_above(cut, lines))
    return None


def _header_above(row: _Line, lines: list[list[_Line]]) -> _Line:
    """Rows without an image may lie between the two. Their cells recur, and a title has fewer than the header."""
    alike = [line for line in chain.from_iterable(lines) if _have_one_shape(line, row) and line.filled > 1]
    uses = Counter(cell for cells in {tuple(line.cells) for line in alike} for cell in enumerate(cells) if cell[1])
    above = [line for line in alike if line.start < row.start]
    headers = [line for line in reversed(above) if all(uses[cell] < 2 for cell in enumerate(line.cells))]
    if not headers:
        return _made_up_header(row, is_image_name, [*above, row][0])
    return max(headers, key=lambda line: line.filled)


def grid_by_files(path: Path, text: str, delimiter: str | None, names_a_file: Callable[[str], bool]) -> Grid | None:
    """Find the header above the first row that names a file. Rows of missing files may stand between the two."""
    above: list[_Line] = []
    for cuts in _first_lines(text, delimiter):
        cut = cuts[0]
        if any(map(names_a_file, filter(None, cut.cells))):
            above.sort(key=lambda line: not _names_a_label_column(line))
            header = next((line for line in above if _have_one_shape(line, cut)), None)
            return _grid(path, text, header or _made_up_header(cut, names_a_file, cut))
        if cut.filled == 0:
            above = [line for line in above if _names_a_label_column(line)] or above[-1:]
        elif cut.filled > 1 or len(cut.cells) == 1:
            above.append(cut)
    return None


def _first_lines(text: str, delimiter: str | None) -> list[list[_Line]]:
    """Return each row as every delimiter cuts it, the cut with most cells first."""
    lines = list(islice(lines_of(text), _HEADER_WITHIN))
    rows: list[list[_Line]] = []
    while (start := rows[-1][0].end if rows else 0) < len(lines):
        cuts = [_cut(lines, start, mark) for mark in delimiter or DELIMITERS]
        rows.append(sorted(cuts, key=lambda cut: -cut.filled))
    return rows


def _names_a_label_column(line: _Line) -> bool:
    return any(column_key(cell) in column_names.LABEL for cell in line.cells)


def _have_one_shape(first: _Line, second: _Line) -> bool:
    return first.delimiter == second.delimiter and len(first.cells) == len(second.cells)


def _made_up_header(first_row: _Line, is_image: Callable[[str], bool], below: _Line) -> _Line:
    """Name the columns by a row that has an image."""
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
    return _Line(names, first_row.delimiter, below.start, below.start)


def _cut(lines: list[str], start: int, delimiter: str) -> _Line:
    """A quoted cell may go on over several lines, unless its quote is never closed."""
    for rest, strict in ((lines[start:], True), (lines[start : start + 1], False)):
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
        with suppress(csv.Error):
            return _Line(list(map(str.strip, next(reader))), delimiter, start, start + reader.line_num)
    return _Line([], delimiter, start, start + 1)


def records(text: str, delimiter: str, origin: object, start: int = 0, **dialect: Any) -> Iterator[Row]:
    """Yield the number and the trimmed cells of each row that is not empty, from the line ``start`` on."""
    reader = csv.reader(islice(lines_of(text), start, None), delimiter=delimiter, skipinitialspace=True, **dialect)
    row = start + 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if any(cells):
                yield row, cells
            row = start + reader.line_num + 1
    except csv.Error as error:
        raise LPLError(f"{origin} row {row} is not valid CSV ({error}). Check its quotes.") from error


def _grid(path: Path, text: str, header: _Line) -> Grid:
    names, delimiter, start, end = header
    is_darwin_core = delimiter == "\t" and not {"gbifID", "coreid"}.isdisjoint(names)  # there a quote is a character
    quoting = csv.QUOTE_NONE if is_darwin_core else csv.QUOTE_MINIMAL
    titles = records("".join(islice(lines_of(text), start)), delimiter, path, quoting=csv.QUOTE_NONE)
    passed_over = {row: "above the header" for row, _ in titles}

    def rows() -> Iterator[Row]:
        for row, cells in records(text, delimiter, path, end, strict=True, quoting=quoting):
            if len(cells) != len(names):
                if any(cells[len(names) :]):
                    raise LPLError(
                        f"{path} row {row} has {len(cells)} cells, but the header has {len(names)}. "
                        f"Put quotes around cells that hold {delimiter!r}."
                    )
                cells = (cells + [""] * len(names))[: len(names)]
            if cells == names:
                passed_over[row] = "that repeat the header"
            else:
                yield row, cells

    return Grid(path, names, rows, passed_over=passed_over, delimiter=delimiter, header_lines=end if end > start else 0)


def spaced_grid(path: Path, text: str) -> Grid | None:
    """Read lines that begin with an image file. Above them may stand their number and a header.

    CelebA's header has no name for the column of images.
    """
    first_lines = [(number, line.split()) for number, line in islice(filled_lines(text), 3)]
    above = list(takewhile(lambda line: len(line[1]) < 2 or not is_image_name(line[1][0]), first_lines))
    if len(above) == len(first_lines):
        return None
    width = len(first_lines[len(above)][1])
    header = [] if not above or " ".join(above[-1][1]).isdigit() else above[-1][1]
    names = next((each for each in (["image", *header], header, ["image", "label"]) if len(each) == width), None)

    def rows() -> Iterator[Row]:
        for number, line in islice(filled_lines(text), len(above), None):
            cells = line.split()
            if len(cells) != width:
                raise LPLError(f"{path} row {number} has {len(cells)} cells instead of {width}. Save the list as CSV.")
            yield number, cells

    return Grid(path, names, rows) if names else None
