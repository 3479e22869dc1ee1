"""Reusing the training data's reader for other data, to test or predict on."""

import copy
from collections.abc import Callable
from pathlib import Path

from lpl_lightning.data.catalog import Catalog, Reader
from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.info import DataInfo
from lpl_lightning.readers.formats.coco import COCO, INaturalist
from lpl_lightning.readers.formats.lists import PathLists
from lpl_lightning.readers.formats.voc import VOC
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.grid import FrameSurvey, Grid
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.readers.tables.opening import BINARY_SUFFIXES, DELIMITED_SUFFIXES, TABLE_SUFFIXES, open_tables
from lpl_lightning.readers.tables.workbook import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.readers.text import is_unicode, read_bytes
from lpl_lightning.utilities.errors import LPLError, listing
from lpl_lightning.utilities.parts import class_path

Read = Callable[[Reader | None], Catalog]

_IMAGES_TRIED = 50


def recorded_reader(trained: DataInfo | None, survey: Survey) -> Reader | None:
    """Return a reader with the columns that were chosen in training, if the data is a table that has them too."""
    spec = trained and trained.reader
    if not spec or spec["class_path"] != class_path(LabelTable):
        return None
    wanted = {"image_column", *(("label_column", "label_columns") if survey.labelled else ())}
    recorded = LabelTable(**{name: value for name, value in spec["init_args"].items() if "_column" in name})
    fitted = _fitted(recorded, survey)
    has_them = all(getattr(fitted, name, None) == getattr(recorded, name) for name in wanted)
    return fitted if has_them and recorded.image_column else None


def read_with_fitting_options(survey: Survey, reader: Reader | None, read: Read) -> Catalog:
    """Call ``read`` with those of the reader's options that fit the data, or with None if it has another layout.

    The options may come from a checkpoint, and describe files that were saved in another way. The catalog's notes name
    those that were left out.
    """
    fitted = reader and _fitted(reader, survey)
    if fitted is None:
        return read(None)
    catalog = _from_the_nearest_images(fitted, read)
    unused = [name for name, value in vars(fitted).items() if value is None and vars(reader).get(name) is not None]
    if unused:
        catalog.notes.append(
            f"Read {survey.root} without the reader's {listing(unused)}, which it does not need or fit."
        )
    return catalog


def _fitted(reader: Reader, survey: Survey) -> Reader | None:
    reader = copy.copy(reader)
    if isinstance(survey, FrameSurvey):
        options = reader if isinstance(reader, LabelTable) else LabelTable(image_dir=getattr(reader, "image_dir", None))
        _fit_columns(options, _fit_header(options, survey, [survey.root]))
        return options
    if isinstance(reader, VOC | COCO):
        reader.train_ids = None
    if isinstance(reader, COCO) and reader.year and not any(survey.root.glob(f"annotations/*{reader.year}.json")):
        reader.year = None
    if isinstance(reader, LabelTable):
        return _fitted_table_reader(reader, survey)
    if isinstance(reader, PathLists):
        _fit_encoding(reader, _files(survey, ".txt"))
        if survey.is_file and survey.root.suffix.lower() not in DELIMITED_SUFFIXES and reader.encoding:
            return reader  # a list to predict on has no labels to be recognised by
    return reader if reader.recognises(survey.root) else None


def _files(survey: Survey, *suffixes: str) -> list[Path]:
    """A file that the user gave counts whatever its extension."""
    if survey.is_file:
        return [] if is_image_name(survey.root.name) else [survey.root]
    return survey.label_files(*suffixes)


def _fit_encoding(reader: LabelTable | PathLists, files: list[Path]) -> None:
    texts = [path for path in files if path.suffix.lower() not in BINARY_SUFFIXES]
    if reader.encoding and all(is_unicode(read_bytes(path)) for path in texts):
        reader.encoding = None


def _fitted_table_reader(reader: LabelTable, survey: Survey) -> Reader | None:
    files = _files(survey, *TABLE_SUFFIXES)
    if not files:
        return None
    if survey.is_file and not reader.delimiter and PathLists().label_files(survey):
        return None
    if survey.is_file and (COCO().label_files(survey) or INaturalist().label_files(survey)):
        return None
    _fit_encoding(reader, files)
    workbooks = [path for path in files if path.suffix.lower() in WORKBOOK_SUFFIXES]
    if reader.sheet and not any(reader.sheet in survey.remember(sheets_as_csv, path) for path in workbooks):
        reader.sheet = None
    _fit_columns(reader, _fit_header(reader, survey, files))
    return reader if survey.is_file or reader.label_files(survey) else None


def _fit_columns(reader: LabelTable, grids: list[Grid]) -> None:
    def is_present(column: str) -> bool:
        return any(grid.has(column) for grid in grids)

    if reader.label_column and not is_present(reader.label_column):
        reader.label_column = None
    if reader.label_columns and not any(map(is_present, reader.label_columns)):
        reader.label_columns = None
    for option in ("split_column", "group_column"):
        if getattr(reader, option) not in (None, "none") and not is_present(getattr(reader, option)):
            setattr(reader, option, None)


def _fit_header(reader: LabelTable, survey: Survey, files: list[Path]) -> list[Grid]:
    """Keep ``image_column`` and ``delimiter`` as far as they lead to a table, and return the tables' grids."""
    given = (reader.image_column, reader.delimiter)
    for image_column in dict.fromkeys((given[0], None)):
        for delimiter in dict.fromkeys((given[1], None)):
            reader.image_column = image_column
            reader.delimiter = delimiter
            grids = [grid for path in files for grid in _grids(reader, survey, path)]
            if grids and (delimiter is None or any(len(grid.names) > 1 for grid in grids)):
                return grids
    reader.image_column, reader.delimiter = given
    return []


def _grids(reader: LabelTable, survey: Survey, path: Path) -> list[Grid]:
    try:
        return [table.grid for table in open_tables(survey, path, reader)]
    except LPLError:
        return []  # if the file matters, reading reports it


def _from_the_nearest_images(reader: Reader, read: Read) -> Catalog:
    """Images beside the labels win over ``image_dir``, whose training images may have the same names."""
    if not isinstance(reader, LabelTable | PathLists | INaturalist | COCO) or reader.image_dir is None:
        return read(reader)
    image_dir = reader.image_dir
    reader.image_dir = None
    try:
        catalog = read(reader)
    except LPLError:
        catalog = None
    if catalog is not None and _has_some_file(catalog):
        return catalog
    reader.image_dir = image_dir
    return read(reader)


def _has_some_file(catalog: Catalog) -> bool:
    for split in catalog.splits.values():
        first_images = range(min(len(split), _IMAGES_TRIED))
        if any(Path(split.name(image)).is_file() for image in first_images):
            return True
    return False
