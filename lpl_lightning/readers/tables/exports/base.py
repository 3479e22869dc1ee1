"""What the readers of published tables share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lpl_lightning.readers.locate import AmbiguousNameError, locator_for, sample_of
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.delimited import grid_by_header
from lpl_lightning.readers.tables.grid import Export, Grid, Row
from lpl_lightning.readers.text import read_label_text
from lpl_lightning.utilities.errors import LPLError

Cell = Callable[[list[str]], str]
"""Gives one cell from a row's cells."""


@dataclass(frozen=True)
class Place:
    """Where a table lies, with the reader's options for finding its images and the tables beside it."""

    survey: Survey
    image_dir: str | Path | None
    encoding: str | None

    def best_path(self, grid: Grid, ways: Sequence[Cell]) -> Cell:
        """Return the first of the ways to spell a row's image under which most rows each name one file."""

        def files_found(way: Cell) -> int:
            entries = [way(cells) for cells in grid.first_rows]
            locator = locator_for(self.survey, grid.path, entries, "train", self.image_dir)
            files = set()
            for entry in sample_of(entries):
                try:
                    path, exists = locator.find(entry)
                except AmbiguousNameError:
                    continue
                if exists:
                    files.add(path)
            return len(files)

        return max(ways, key=files_found)

    def table(self, path: Path, column: str) -> Grid:
        """Open another table of the export, which must have this column."""
        if not path.is_file():
            raise LPLError(f"{path} is missing. Keep the tables of the export together.")
        grid = grid_by_header(path, read_label_text(path, [], self.encoding, "LabelTable"), None, column)
        if grid is None:
            raise LPLError(f"{path} has no column {column!r}, which its format requires.")
        return grid


def cell_of(grid: Grid, *keys: str) -> Cell:
    """Return what gives a row's cell in the first of these columns that the grid has, or else a blank."""
    column = grid.usual(keys)
    return lambda cells: "" if column is None else cells[column]


def rewritten(grid: Grid, export: Export, columns: dict[str, Cell], keep: Callable[[list[str]], bool] = any) -> Grid:
    """Return the rows to ``keep``, with these columns computed. Each replaces its namesake, or else comes last."""
    names = grid.names + [name for name in columns if name not in grid.names]
    computed = [(names.index(name), cell) for name, cell in columns.items()]
    padding = [""] * (len(names) - len(grid.names))

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            if keep(cells):
                new_cells = cells + padding
                for column, cell in computed:
                    new_cells[column] = cell(cells)
                yield number, new_cells

    return replace(grid, names=names, rows=rows, export=export)
