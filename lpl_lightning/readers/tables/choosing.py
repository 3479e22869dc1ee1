"""Which of the tables below a folder hold the labels, and of which split."""

import shlex
from pathlib import Path

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.evidence import could_hold_labels
from lpl_lightning.readers.folder_names import words_in
from lpl_lightning.readers.formats.folders import class_folder_names, has_class_folders
from lpl_lightning.readers.locate import locator_for
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.exports.parquet import PARQUET_SUFFIX
from lpl_lightning.readers.tables.grid import LABEL_TABLE
from lpl_lightning.readers.tables.opening import DELIMITED_SUFFIXES, TABLE_SUFFIXES, FileOptions, Table, open_tables
from lpl_lightning.utilities.errors import LPLError, listing

_CLASS_LIST_WORDS = {"class", "classes", "categories", "species", "names", "map", "examples"}


def candidate_tables(survey: Survey, options: FileOptions) -> tuple[list[Table], dict[Path, LPLError]]:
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
    sizes = [_images_named(table) for table in tables]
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


def _images_named(table: Table) -> int:
    return len({cells[table.image] for _, cells in table.grid.rows()})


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
