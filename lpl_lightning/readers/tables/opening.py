"""From a folder or a file to its tables, each with its column of images and its split."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path

from lpl_lightning.data.catalog import column_key
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.evidence import could_hold_labels
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.folders import class_folder_names, has_class_folders
from lpl_lightning.readers.locate import locator_for, sample_of
from lpl_lightning.readers.survey import Survey, option_flags, split_in, split_of_file, words_in
from lpl_lightning.readers.tables import camtrap_dp, column_names
from lpl_lightning.readers.tables.containers import (
    JSON_LINES_SUFFIXES,
    PARQUET_SUFFIX,
    WORKBOOK_SUFFIXES,
    begins_like_json_table,
    json_grid,
    parquet_grid,
    sheets_as_csv,
)
from lpl_lightning.readers.tables.delimited import grid_by_files, grid_by_header, spaced_grid
from lpl_lightning.readers.tables.grid import LABEL_TABLE, Answer, FrameSurvey, Grid
from lpl_lightning.readers.tables.published import Place, interpreted
from lpl_lightning.readers.text import PEEK_BYTES, peek_text, read_label_text
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range, listing

BINARY_SUFFIXES = (*WORKBOOK_SUFFIXES, PARQUET_SUFFIX)
DELIMITED_SUFFIXES = (".csv", ".tsv")
TABLE_SUFFIXES = (*DELIMITED_SUFFIXES, *WORKBOOK_SUFFIXES, *JSON_LINES_SUFFIXES, PARQUET_SUFFIX, ".json", ".txt")
_CLASS_LIST_WORDS = {"class", "classes", "categories", "species", "names", "map", "examples"}


class TableOptions(LabelFileReader):
    """How a table is opened, and what its columns and cells mean.

    Args:
        image_column: The column of paths or ids.
        label_column: The column of class names.
        label_columns: The 0/1 columns that are labels, as a list or with commas between them.
        split_column: The column that says train, val or test; ``none`` ignores it.
        group_column: The column of patients, tracks or other groups that must each stay in one split. One with a usual
            name, such as ``patient_id``, is taken by default; ``none`` turns that off.
        label_separator: What stands between several labels in a cell; ``none`` takes each cell as one name.
        uncertain: What -1, ``?`` and ``NA`` mean in 0/1 columns: ``no``, ``yes`` or ``unknown``.
        blank: What a blank cell means there. By default ``no``, but ``unknown`` if ``uncertain`` is.
        unlabelled: The label, or labels, such as ``-1``, of rows to leave out; ``none`` takes them all as classes.
        image_dir: The folder below which the images lie, if not the table's.
        sheet: The sheet of a workbook.
        delimiter: What stands between cells, if not a comma, semicolon, tab or bar.
        encoding: The code page, such as ``cp1252``, of a table that is not Unicode.
        patch_size: The side, in pixels, of the patch around each point. None is 224, or a quarter of a small image's.
    """

    def __init__(
        self,
        *,
        image_column: str | None = None,
        label_column: str | None = None,
        label_columns: list[str] | str | None = None,
        split_column: str | None = None,
        group_column: str | None = None,
        label_separator: str | None = None,
        uncertain: Answer | bool | None = None,
        blank: Answer | bool | None = None,
        unlabelled: int | str | list[int | str] | None = None,
        image_dir: str | Path | None = None,
        sheet: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        patch_size: int | None = None,
    ) -> None:
        check_range("patch_size", patch_size, 1)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise LPLError(f"delimiter must be one character, not {delimiter!r}.")
        if label_column is not None and label_columns is not None:
            raise LPLError("Give label_column for a column of class names, or label_columns for 0/1 columns, not both.")
        if isinstance(label_columns, str):
            label_columns = [name.strip() for name in label_columns.split(",") if name.strip()]
        if label_columns is not None and not label_columns:
            raise LPLError("label_columns must name at least one column.")
        self.image_column = image_column
        self.label_column = label_column
        self.label_columns = label_columns
        self.split_column = split_column
        self.group_column = group_column
        self.label_separator = label_separator
        self.uncertain = _as_answer("uncertain", uncertain)
        self.blank = _as_answer("blank", blank)
        self.unlabelled = unlabelled
        self.image_dir = image_dir
        self.sheet = sheet
        self.delimiter = delimiter
        self.encoding = encoding
        self.patch_size = patch_size


def _as_answer(option: str, value: Answer | bool | None) -> Answer | None:
    """YAML reads a bare ``yes`` or ``no`` as a bool."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    check_choice(option, value, None, "no", "yes", "unknown")
    return value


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


def open_tables(survey: Survey, path: Path, options: TableOptions, notes: list[str] | None = None) -> list[Table]:
    """Return the tables in a file. Without ``notes``, a text file's beginning is enough: they are only to be judged."""
    tables = []
    for sheet, grids in _pages(survey, path, options, notes).items():
        split = split_in(sheet or "") or split_of_file(path, survey.folder)
        table = _likeliest_table(survey, (replace(grid, sheet=sheet) for grid in grids if grid), split, options)
        if table is not None:
            tables.append(table)
    return tables


def _pages(
    survey: Survey, path: Path, options: TableOptions, notes: list[str] | None
) -> dict[str | None, Iterable[Grid | None]]:
    """Return the grids of each sheet, or of the whole file, in the order in which they should be tried."""
    if isinstance(survey, FrameSurvey):
        return {None: [survey.grid]}
    package = camtrap_dp.package_of(path)
    if package is not None:  # any of its files stands for the whole, but a folder must not hold it several times
        is_wanted = survey.is_file or path == package.media
        place = Place(survey, options.image_dir, options.encoding)
        return {None: [camtrap_dp.package_grid(package, place)]} if is_wanted else {}
    suffix = path.suffix.lower()
    if suffix == PARQUET_SUFFIX:
        return {None: [survey.remember(parquet_grid, path)]}

    def names_a_file(cell: str) -> bool:
        return locator_for(survey, path, [cell], "train", options.image_dir).names_a_file(cell)

    if suffix in WORKBOOK_SUFFIXES:
        sheets = survey.remember(sheets_as_csv, path)
        if options.sheet is not None and options.sheet not in sheets:
            raise LPLError(f"{path} has no sheet {options.sheet!r}. Its sheets are {listing(map(repr, sheets))}.")
        return {
            title if len(sheets) > 1 else None: _text_grids(path, text, ",", options.image_column, names_a_file)
            for title, text in sheets.items()
            if options.sheet in (None, title)
        }
    text = peek_text(path, options.encoding)
    if suffix == ".json" and not begins_like_json_table(text):
        return {}
    if notes is not None or suffix == ".json" or (suffix in JSON_LINES_SUFFIXES and "\n" not in text):
        text = read_label_text(path, [] if notes is None else notes, options.encoding, "LabelTable")
    elif path.stat().st_size > PEEK_BYTES:
        text = text.rpartition("\n")[0] or text
    if suffix in (".json", *JSON_LINES_SUFFIXES):
        return {None: [json_grid(path, text)]}
    return {None: _text_grids(path, text, options.delimiter, options.image_column, names_a_file)}


def _text_grids(
    path: Path, text: str, delimiter: str | None, image_column: str | None, names_a_file: Callable[[str], bool]
) -> Iterator[Grid | None]:
    yield grid_by_header(path, text, delimiter, image_column)
    if delimiter is None:
        yield spaced_grid(path, text)
    if image_column is None:
        yield grid_by_files(path, text, delimiter, names_a_file)


def _likeliest_table(survey: Survey, grids: Iterable[Grid], split: str | None, options: TableOptions) -> Table | None:
    """Return the first way to read the page that finds images, or else the first that has an image column at all."""
    tables = []
    for grid in grids:
        grid = camtrap_dp.without_observations(grid) if camtrap_dp.is_lone_media_table(grid) else grid
        table = _with_image_column(
            survey, interpreted(grid, Place(survey, options.image_dir, options.encoding)), split, options
        )
        if table is not None and (table.found or table.grid.export or not grid.first_rows):
            return table
        tables.append(table)
    return next(filter(None, tables), None)


def _with_image_column(survey: Survey, grid: Grid, split: str | None, options: TableOptions) -> Table | None:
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


def _files_found(survey: Survey, path: Path, cells: list[str], split: str | None, options: TableOptions) -> int:
    """A bare number fits files in many folders by chance, so it counts only where it fits one."""
    locator = locator_for(survey, path, cells, split or "train", options.image_dir)
    return sum(
        bool(locator.files_named([cell])) if cell.isdigit() else locator.names_a_file(cell) for cell in sample_of(cells)
    )


def other_image_columns(survey: Survey, table: Table, options: TableOptions) -> Iterator[str]:
    """Yield a warning for each further column that names image files."""
    grid, place = table.grid, Place(survey, options.image_dir, options.encoding)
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


def candidate_tables(survey: Survey, options: TableOptions) -> tuple[list[Table], dict[Path, LPLError]]:
    """Return the shallowest tables that name images, and the error of each file that could not be opened."""
    tables: list[Table] = []
    broken = {}
    paths = filter(could_hold_labels, survey.label_files(*TABLE_SUFFIXES))
    for path in sorted(paths, key=lambda path: (len(path.parts), _is_parquet(path))):
        if _is_parquet(path) and any(_is_convincing(survey, t) and not _is_parquet(t.grid.path) for t in tables):
            continue  # it may be large, and beside another table it is a copy or holds features
        if any(_is_convincing(survey, table) and len(table.grid.path.parts) < len(path.parts) for table in tables):
            break
        try:
            opened = open_tables(survey, path, options)
        except LPLError as error:
            broken[path] = error
            continue
        tables += [table for table in opened if not _lists_classes(survey, table) and not _lists_suggestions(table)]
    convincing = [table for table in tables if _is_convincing(survey, table)]
    if not convincing:
        at_top = [table for table in tables if table.grid.path.parent == survey.folder and _is_delimited(table)]
        return ([] if has_class_folders(survey) else at_top), broken
    if any(map(_is_delimited, convincing)):  # a workbook beside them is what they were saved from
        delimited = {table.grid.path.with_suffix("") for table in convincing if _is_delimited(table)}
        tables = [table for table in tables if _is_delimited(table) or table.grid.path.with_suffix("") not in delimited]
    published = [table for table in tables if table.grid.known.layout != LABEL_TABLE]
    has_own_labels = any(_has_label_column(table) for table in convincing if table not in published)
    if not has_own_labels and any(table.grid.known.image and table in convincing for table in published):
        return [table for table in published if table in convincing or table.grid.known.image], broken
    depth = len(convincing[0].grid.path.parts)
    level = [table for table in tables if len(table.grid.path.parts) == depth]
    return [table for table in level if table in convincing or (table.split and _is_delimited(table))], broken


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == PARQUET_SUFFIX


def _is_delimited(table: Table) -> bool:
    return table.grid.path.suffix.lower() in DELIMITED_SUFFIXES


def _is_convincing(survey: Survey, table: Table) -> bool:
    """A table of missing files still counts if it is a CSV that lies where the user pointed."""
    if not _has_labels(table):
        return False
    if table.found and has_class_folders(survey) and all(map(str.isdigit, table.grid.first_cells(table.image))):
        return _is_about_numbered_images(survey, table)
    if table.found:
        return True
    is_about_images = table.has_extensions and (_is_delimited(table) or table.grid.export is not None)
    return is_about_images and table.grid.path.parent == survey.folder


def _is_about_numbered_images(survey: Survey, table: Table) -> bool:
    """Any column that counts, such as a log's epochs, fits files named 1.jpg and 2.jpg."""
    if len(table.grid.first_rows) <= len(class_folder_names(survey)) < len(survey.images):
        return False
    has_usual_name = column_key(table.grid.names[table.image]) in column_names.IMAGE
    return has_usual_name or _has_label_column(table)


def _has_labels(table: Table) -> bool:
    return any(name for column, name in enumerate(table.grid.names) if column != table.image)


def _lists_classes(survey: Survey, table: Table) -> bool:
    """Tell whether the table has a row for each class folder and not for each image."""
    grid = table.grid
    if grid.known.image or (table.has_extensions and _CLASS_LIST_WORDS.isdisjoint(words_in(grid.path.stem))):
        return False
    if len(grid.first_rows) >= len(survey.images) or not has_class_folders(survey):
        return False
    classes = set(map(column_key, class_folder_names(survey)))
    for column in range(len(grid.names)):
        cells = grid.first_cells(column)
        if len(cells) == len(grid.first_rows) and 2 * len(classes.intersection(map(column_key, cells))) > len(classes):
            return True
    return False


def _lists_suggestions(table: Table) -> bool:
    """Tell what ``lpl suggest`` writes."""
    return table.grid.has("proposed") and table.grid.has("reason") and table.grid.path.stem != "labels"


def assign_splits(survey: Survey, tables: list[Table]) -> list[tuple[str, Table]]:
    """Return the tables to read with their splits, the training split first."""
    labelled = list(filter(_has_labels, tables)) or tables
    if len(labelled) == 1 and labelled[0].split != "train":
        return [("train", labelled[0])]
    if not any(table.split for table in labelled):
        return [("train", table) for table in _for_one_split(survey, labelled)]
    if not any(table.split == "train" for table in labelled):
        raise _undecided(survey, labelled)
    chosen = []
    for split in ("train", "val", "test"):
        named = [table for table in labelled if table.split == split]
        chosen += [(split, table) for table in _for_one_split(survey, named)]
    return chosen


def _for_one_split(survey: Survey, tables: list[Table]) -> list[Table]:
    """Take all tables if each describes its own folder, or else the one that names far more images than the others."""
    if len(tables) < 2:
        return tables
    folders = {table.grid.path.parent for table in tables}
    layouts = {table.grid.known.layout for table in tables}
    if len(layouts) == 1 and layouts != {LABEL_TABLE}:  # an export in parts, such as one for each sample
        are_versions = _is_parquet(tables[0].grid.path) and len(folders) > 1
        if not are_versions and _name_different_images(tables):
            return tables
        raise _undecided(survey, tables)
    alike = all(table.grid.names == tables[0].grid.names for table in tables)
    if alike and len(folders) == len(tables) and all(_lies_with_its_images(survey, table) for table in tables):
        return tables
    sizes = [len({cells[table.image] for _, cells in table.grid.rows()}) for table in tables]
    ranking = sorted(range(len(tables)), key=lambda place: -sizes[place])
    largest = tables[ranking[0]]
    is_far_larger = sizes[ranking[0]] >= 3 * sizes[ranking[1]]
    if is_far_larger and (_has_label_column(largest) or not any(map(_has_label_column, tables))):
        return [largest]
    with_label_column = list(filter(_has_label_column, tables))
    if with_label_column == [largest] and largest.grid.path.suffix.lower() in DELIMITED_SUFFIXES:
        others = [table for table in tables if table is not largest]
        if not any(map(_is_delimited, others)):
            return [largest]
    raise _undecided(survey, tables)


def _name_different_images(tables: list[Table]) -> bool:
    images = [{(table.grid.path.parent, cells[table.image]) for _, cells in table.grid.rows()} for table in tables]
    return len(set().union(*images)) == sum(map(len, images))


def _has_label_column(table: Table) -> bool:
    grid = table.grid
    return grid.known.label is not None or grid.usual(column_names.LABEL + column_names.POSSIBLE_LABEL) is not None


def _lies_with_its_images(survey: Survey, table: Table) -> bool:
    path = table.grid.path
    return locator_for(survey, path, table.grid.first_cells(table.image), table.split or "train").base == path.parent


def _undecided(survey: Survey, tables: list[Table]) -> LPLError:
    choices = []
    for table in tables:
        flags = [f"--data.root {shlex.quote(str(table.grid.path))}"]
        if table.grid.sheet is not None:
            flags.append(option_flags("LabelTable", "sheet", table.grid.sheet))
        if not _lies_with_its_images(survey, table):
            flags.append(option_flags("LabelTable", "image_dir", str(survey.folder)))
        choices.append(" ".join(flags))
    return LPLError(
        f"Cannot tell which table in {survey.root} holds the labels.\nChoose: {listing(choices, 6, ', or ')}."
    )
