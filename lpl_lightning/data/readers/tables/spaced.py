"""Lists with spaces between their cells: ``1.jpg cat``, or CelebA's attributes."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.tables.grid import Grid, Row
from lpl_lightning.data.readers.text import filled_lines
from lpl_lightning.errors import LPLError


def spaced_grid(path: Path, text: str) -> Grid | None:
    """Read lines that begin with an image file. Above them may stand their number and a header.

    CelebA's header has no name for the column of images.
    """
    header: list[str] = []
    for number, line in islice(filled_lines(text), 3):
        cells = line.split()
        if len(cells) > 1 and is_image_name(cells[0]):
            return _grid(path, text, header, len(cells), number)
        header = [] if line.isdigit() else cells
    return None


def _grid(path: Path, text: str, header: list[str], width: int, first_row: int) -> Grid | None:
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
