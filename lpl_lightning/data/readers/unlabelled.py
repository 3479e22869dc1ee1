"""Images to predict on: a folder, a list, a table's image column, or one file."""

import os
from pathlib import Path

import numpy as np

from lpl_lightning.data.catalog import Catalog, FilePaths, Split
from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.formats.lists import PathLists
from lpl_lightning.data.readers.locate import AmbiguousNameError, Locator, locator_for
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.data.readers.tables.label_table import LabelTable
from lpl_lightning.data.readers.tables.opening import TABLE_SUFFIXES, open_tables
from lpl_lightning.data.readers.tables.workbook import WORKBOOK_SUFFIXES
from lpl_lightning.data.readers.text import filled_lines, peek_text, read_label_text
from lpl_lightning.errors import LPLError, listing


def read_unlabelled(root: str | Path, reader: Reader | None = None) -> Catalog:
    """Return a catalog whose one split, ``predict``, keeps the order of the list or sorts the folder.

    A ``LabelTable`` or ``PathLists`` as ``reader`` lends its options to a list or table.
    """
    path = Path(root).expanduser()
    if not path.exists():
        raise LPLError(f"{path} does not exist. Give an image, a folder of images, or a list of them.")
    survey = Survey(path)
    catalog = Catalog("unlabelled images", "multi_label", [], {})
    rows: list[int] = []
    if path.is_dir():
        files = list(survey.walk(path, strict=True))
        images = FilePaths(filter(is_image_name, files))
        others = [file for file in files if not is_image_name(file)]
        if others:
            catalog.notes.append(f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}.")
    elif is_image_name(path.name):
        images = FilePaths([str(path)])
    else:
        images, rows = _listed_images(survey, _table_options(reader), catalog)
    if not images:
        raise LPLError(f"Found no images in {path}. {listing(catalog.problems, 3, '; ')}".strip())
    labels = Labels(np.zeros(0, dtype=np.int64), np.zeros(len(images) + 1, dtype=np.int64), 0)
    catalog.splits["predict"] = Split.whole(images, labels, str(path), rows)
    return catalog


def _table_options(reader: Reader | None) -> LabelTable:
    if isinstance(reader, LabelTable):
        return reader
    if isinstance(reader, PathLists):
        return LabelTable(image_dir=reader.image_dir, encoding=reader.encoding)
    return LabelTable()


def _listed_images(survey: Survey, options: LabelTable, catalog: Catalog) -> tuple[FilePaths, list[int]]:
    entries = _entries(survey, options, catalog.notes)
    locator = locator_for(survey, survey.root, [entry for _, entry in entries], "test", options.image_dir)
    images = FilePaths()
    rows = []
    for row, entry in entries:
        try:
            images.append(_find(locator, entry))
        except AmbiguousNameError as error:
            catalog.problems.append(f"{survey.root} row {row}: {error}")
            continue
        rows.append(row)
    return images, rows


def _find(locator: Locator, entry: str) -> str:
    path, exists = locator.find_directly(entry)
    if exists:
        return path
    if os.path.isfile(entry):  # from the working folder, as `find . > list` writes them
        return entry
    return locator.find(entry)[0]


def _entries(survey: Survey, options: LabelTable, notes: list[str]) -> list[tuple[int, str]]:
    path = survey.root
    if not _is_plain_list(path, options.encoding):
        table_notes: list[str] = []
        tables = open_tables(survey, path, options, table_notes)
        if tables:
            table = max(tables, key=lambda table: (table.found > 0, table.split == "test"))
            notes += table_notes
            if len(tables) > 1:
                notes.append(f"Took the images of {table.grid}.")
            return [(row, cells[table.image]) for row, cells in table.grid.rows()]
        if path.suffix.lower() in WORKBOOK_SUFFIXES:
            return []
    text = read_label_text(path, notes, options.encoding, "LabelTable")
    return [(row, line.strip('"')) for row, line in filled_lines(text)]


def _is_plain_list(path: Path, encoding: str | None) -> bool:
    """Each line of such a list is one path, whatever commas or spaces it has."""
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES and suffix != ".txt":
        return False
    first_lines = list(filled_lines(peek_text(path, encoding)))[:5]
    return all(is_image_name(line) for _, line in first_lines)
