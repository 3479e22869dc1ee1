"""What the readers of published tables share."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.locate import locator_for, sample_of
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
        return max(ways, key=lambda way: len(self.files_named(grid, way)))

    def files_named(self, grid: Grid, way: Cell) -> set[str]:
        """Return those of a sample of the rows."""
        entries = list(map(way, grid.first_rows))
        return locator_for(self.survey, grid.path, entries, "train", self.image_dir).files_named(sample_of(entries))

    def table(self, path: Path, column: str) -> Grid:
        """Open another table of the export, which must have this column."""
        if not path.is_file():
            raise LPLError(f"{path} is missing. Keep the tables of the export together.")
        grid = grid_by_header(path, read_label_text(path, [], self.encoding, "LabelTable"), None, column)
        if grid is None:
            raise LPLError(f"{path} has no column {column!r}, which its format requires.")
        return grid


def rewritten(grid: Grid, export: Export, columns: dict[str, Cell], why_not: Cell = lambda _: "") -> Grid:
    """Return the grid with these columns computed. Each replaces its namesake, or else comes last.

    ``why_not`` gives the reason for a row that is no image.
    """
    names = grid.names + [name for name in columns if name not in grid.names]
    computed = [(names.index(name), cell) for name, cell in columns.items()]
    padding = [""] * (len(names) - len(grid.names))

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            if reason := why_not(cells):
                grid.passed_over[number] = reason
                continue
            new_cells = cells + padding
            for column, cell in computed:
                new_cells[column] = cell(cells)
            yield number, new_cells

    return replace(grid, names=names, rows=rows, export=export)


def joined(grid: Grid, key: Cell, other: Grid, other_key: Cell, wanted: Collection[str]) -> Grid:
    """Give each row the ``wanted`` columns of the other table's rows with its key, in place of any that it has."""
    taken = [column for column, name in enumerate(other.names) if column_key(name) in wanted]
    kept = [column for column, name in enumerate(grid.names) if column_key(name) not in wanted]
    partners: dict[str, list[list[str]]] = {}
    for _, cells in other.rows():
        partners.setdefault(other_key(cells), []).append([cells[column] for column in taken])

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            for partner in partners.get(key(cells), [[""] * len(taken)]):
                yield number, [cells[column] for column in kept] + partner

    return replace(grid, names=[grid.names[at] for at in kept] + [other.names[at] for at in taken], rows=rows)
