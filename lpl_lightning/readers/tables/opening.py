"""From a file to its tables, each with its column of images."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, Protocol

from lpl_lightning.data.class_names import column_key
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.folder_names import split_in, split_of_file
from lpl_lightning.readers.locate import AmbiguousNameError, locator_for, sample_of
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.delimited import grid_by_files, grid_by_header, spaced_grid
from lpl_lightning.readers.tables.exports import camtrap_dp, interpreted
from lpl_lightning.readers.tables.exports.base import Place
from lpl_lightning.readers.tables.exports.parquet import PARQUET_SUFFIX, parquet_grid
from lpl_lightning.readers.tables.grid import FrameSurvey, Grid
from lpl_lightning.readers.tables.json_records import (
    JSON_LINES_SUFFIXES,
    begins_like_json_table,
    json_grid,
    json_lines_grid,
)
from lpl_lightning.readers.tables.workbook import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.readers.text import PEEK_BYTES, peek_text, read_label_text
from lpl_lightning.utilities.errors import LPLError, listing

BINARY_SUFFIXES = (*WORKBOOK_SUFFIXES, PARQUET_SUFFIX)
DELIMITED_SUFFIXES = (".csv", ".tsv")
TABLE_SUFFIXES = (*DELIMITED_SUFFIXES, *WORKBOOK_SUFFIXES, *JSON_LINES_SUFFIXES, PARQUET_SUFFIX, ".json", ".txt")


class FileOptions(Protocol):
    """The options of ``LabelTable`` that say how a file is opened."""

    image_column: str | None
    image_dir: str | Path | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None


@dataclass
class Table:
    """A grid that has a column of images.

    Attributes:
        grid: The cells.
        image: That column.
        found: How many of a sample of its cells each name one file that exists.
        split: The split that the name of the sheet, the file or its folder mentions.
    """

    grid: Grid
    image: int
    found: int
    split: str | None

    @property
    def has_extensions(self) -> bool:
        return any(map(is_image_name, self.grid.first_cells(self.image)))


class _Page(NamedTuple):
    """A sheet or a whole file, and its grids in the order in which they should be tried."""

    sheet: str | None
    grids: Iterator[Grid | None]


def open_tables(survey: Survey, path: Path, options: FileOptions, notes: list[str] | None = None) -> list[Table]:
    """Return the tables in a file. Without ``notes``, a text file's beginning is enough: they are only to be judged."""
    tables = []
    for page in _pages(survey, path, options, notes):
        split = split_in(page.sheet or "") or split_of_file(path, survey.folder)
        table = _likeliest_table(survey, page, split, options)
        if table is not None:
            tables.append(table)
    return tables


def _pages(survey: Survey, path: Path, options: FileOptions, notes: list[str] | None) -> list[_Page]:
    if isinstance(survey, FrameSurvey):
        return [_Page(None, iter([survey.grid]))]
    package = camtrap_dp.package_of(path)
    if package is not None:  # any of its files stands for the whole, but a folder must not hold it several times
        is_wanted = survey.is_file or path == package.media
        return [_Page(None, iter([camtrap_dp.package_grid(package, _place(survey, options))]))] if is_wanted else []
    suffix = path.suffix.lower()
    if suffix == PARQUET_SUFFIX:
        return [_Page(None, iter([survey.remember(parquet_grid, path)]))]
    names_a_file = partial(_names_a_file, survey, path, options)
    if suffix in WORKBOOK_SUFFIXES:
        sheets = survey.remember(sheets_as_csv, path)
        if options.sheet is not None and options.sheet not in sheets:
            raise LPLError(f"{path} has no sheet {options.sheet!r}. Its sheets are {listing(map(repr, sheets))}.")
        pages = []
        for title, text in sheets.items():
            if options.sheet in (None, title):
                grids = _text_grids(path, text, ",", options.image_column, names_a_file)
                pages.append(_Page(title if len(sheets) > 1 else None, grids))
        return pages
    text = peek_text(path, options.encoding)
    if suffix == ".json" and not begins_like_json_table(text):
        return []
    if notes is not None or suffix == ".json" or (suffix in JSON_LINES_SUFFIXES and "\n" not in text):
        text = read_label_text(path, [] if notes is None else notes, options.encoding, "LabelTable")
    elif path.stat().st_size > PEEK_BYTES:
        text = text.rpartition("\n")[0] or text
    if suffix == ".json":
        return [_Page(None, iter([json_grid(path, text)]))]
    if suffix in JSON_LINES_SUFFIXES:
        return [_Page(None, iter([json_lines_grid(path, text)]))]
    return [_Page(None, _text_grids(path, text, options.delimiter, options.image_column, names_a_file))]


def _place(survey: Survey, options: FileOptions) -> Place:
    return Place(survey, options.image_dir, options.encoding)


def _text_grids(
    path: Path, text: str, delimiter: str | None, image_column: str | None, names_a_file: Callable[[str], bool]
) -> Iterator[Grid | None]:
    yield grid_by_header(path, text, delimiter, image_column)
    if delimiter is None:
        yield spaced_grid(path, text)
    if image_column is None:
        yield grid_by_files(path, text, delimiter, names_a_file)


def _likeliest_table(survey: Survey, page: _Page, split: str | None, options: FileOptions) -> Table | None:
    """Return the first way to read the page that finds images, or else the first that has an image column at all."""
    tables = []
    for grid in filter(None, page.grids):
        grid.sheet = page.sheet
        table = _with_image_column(survey, interpreted(grid, _place(survey, options)), split, options)
        if table is not None and (table.found or table.grid.export or not grid.first_rows):
            return table
        tables.append(table)
    return next(filter(None, tables), None)


def _with_image_column(survey: Survey, grid: Grid, split: str | None, options: FileOptions) -> Table | None:
    """The image column is the one whose cells name files that exist. Its name only settles ties."""

    def table_with(column: int) -> Table:
        cells = grid.first_cells(column)
        return Table(grid, column, _files_found(survey, grid.path, cells, split, options), split)

    if options.image_column is not None:
        return table_with(grid.named(options.image_column)) if grid.has(options.image_column) else None
    if grid.known.image is not None:
        return table_with(grid.named(grid.known.image))
    usual = grid.usual(column_names.IMAGE)
    named = None if usual is None else table_with(usual)
    if named is not None and named.found and named.has_extensions:
        return named
    columns = sorted(range(len(grid.names)), key=lambda column: _rank_of_name(grid.names[column]))
    tables = list(map(table_with, columns))
    most = max((table.found for table in tables), default=0)
    with_extensions = [table for table in tables if table.has_extensions]
    if most == 0 or (named is not None and named.has_extensions and not _mostly_found(tables, most)):
        return next(iter(with_extensions), named)
    good = [table for table in with_extensions + tables if 2 * table.found > most]
    return good[0]


def _mostly_found(tables: list[Table], most: int) -> bool:
    """Tell whether the files found could be the rows' images, and not class numbers that fit by chance."""
    return 2 * most > len(sample_of(range(len(tables[0].grid.first_rows))))


def _rank_of_name(name: str) -> int:
    key = column_key(name)
    if key in column_names.IMAGE:
        return column_names.IMAGE.index(key)
    unlikely = not key or key in column_names.LABEL or key in column_names.BOOKKEEPING
    return len(column_names.IMAGE) + unlikely


def _files_found(survey: Survey, path: Path, cells: list[str], split: str | None, options: FileOptions) -> int:
    """A bare number fits files in many folders by chance, so it counts only where it fits one."""
    locator = locator_for(survey, path, cells, split or "train", options.image_dir)
    found = 0
    for cell in sample_of(cells):
        try:
            found += locator.find(cell)[1]
        except AmbiguousNameError:
            found += not cell.isdigit()
    return found


def _names_a_file(survey: Survey, path: Path, options: FileOptions, cell: str) -> bool:
    return locator_for(survey, path, [cell], "train", options.image_dir).names_a_file(cell)


def other_image_columns(survey: Survey, table: Table, options: FileOptions) -> Iterator[str]:
    """Yield a warning for each further column that names image files."""
    grid, place = table.grid, _place(survey, options)
    for column, name in enumerate(grid.names):
        if column != table.image and any(map(is_image_name, grid.first_cells(column))):
            others = place.files_named(grid, itemgetter(column)) - place.files_named(grid, itemgetter(table.image))
            if others:
                taken = grid.names[table.image]
                yield (
                    f"The images are those in the column {taken!r} of {grid}. The column {name!r} names others, "
                    f"such as {min(others)}, which are not used. Say which is meant, as in: "
                    f"{option_flags('LabelTable', 'image_column', taken)}. If they are channels of one image, save "
                    "each image's channels as one TIFF."
                )
