"""A path or a DataFrame in, a catalog out: what is done to all data, whichever reader has read it."""

import copy
import gc
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain, filterfalse, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpl_lightning.data.catalog import (
    Account,
    Catalog,
    Reader,
    case_twins,
    group_ids,
    is_frame,
    joined_splits,
    with_final_classes,
)
from lpl_lightning.data.images.dicom import patient_of
from lpl_lightning.data.images.intensity import Intensity
from lpl_lightning.data.images.pictures import is_image_name, may_be_dicom
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.class_tables import read_renames as read_renames  # the DataModules ask here
from lpl_lightning.readers.detect import layout_and_files, read_with
from lpl_lightning.readers.evidence import unread_label_files
from lpl_lightning.readers.examples import IMAGE_FILES
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.coco import COCO, INaturalist
from lpl_lightning.readers.formats.folders import ImageFolders, doubts_about
from lpl_lightning.readers.formats.lists import PathLists
from lpl_lightning.readers.formats.voc import VOC
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.containers import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.readers.tables.grid import FrameSurvey, Grid
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.readers.tables.opening import BINARY_SUFFIXES, DELIMITED_SUFFIXES, TABLE_SUFFIXES, open_tables
from lpl_lightning.readers.tables.published import RANKS
from lpl_lightning.readers.text import is_unicode, read_bytes
from lpl_lightning.readers.unlabelled import read_held, read_unlabelled
from lpl_lightning.utilities.messages import LPLError, inform, listing, naming_missing_packages, warn
from lpl_lightning.utilities.parts import class_path

if TYPE_CHECKING:  # lpl inspect does not wait for torchvision
    from lpl_lightning.data.info import DataInfo

_MOST_OTHER_FILES = 20_000  # a table may lie in a home folder, with far more files than could be listed in time
Read = Callable[[Reader | None], Catalog]

_IMAGES_TRIED = 50


@naming_missing_packages()
def read_data(
    root: Any,
    reader: Reader | None = None,
    task: Task | None = None,
    *,
    crops: bool = False,
    renames: Mapping[str, str] | None = None,
) -> Catalog:
    """Read a folder, a label file or a DataFrame.

    Args:
        root: The data.
        reader: None takes the one that clearly explains the data best, or refuses.
        task: What the caller expects. It only settles what the files leave open.
        crops: Make each box an example.
        renames: New class names by old ones. An empty one leaves the class out.
    """
    with _surveying(root, task=task, crops=crops) as survey:
        if isinstance(survey, FrameSurvey) and not isinstance(reader, LabelTable | None):
            raise LPLError(f"A DataFrame is read by LabelTable, not by {type(reader).__name__}. Leave reader= out.")
        catalog = read_with(reader or (LabelTable() if isinstance(survey, FrameSurvey) else None), survey)
        _account_for_files(survey, catalog)
    catalog = with_final_classes(catalog, renames or {})
    if getattr(reader, "group_column", None) is None:
        _group_by_patient(catalog)
    catalog.notes.append(f"Read {survey.root} as: {layout_and_files(catalog)}.")
    twins = [" and ".join(map(repr, names)) for names in case_twins(catalog.class_names)]
    if twins:
        warn(
            f"{survey.root} has classes that differ only in case or form: {listing(twins, 5, '; ')}. "
            "They stay apart. If they are one class, spell them alike, or merge them with --data.rename."
        )
    if catalog.layout == ImageFolders.layout:
        warn(*doubts_about(catalog, groups_are_settled=getattr(reader, "group_level", None) is not None))
    warn(*catalog.warnings)
    return catalog


def read_training_data(
    root: Any, reader: Reader | None, task: Task, *, trained: "DataInfo | None", **options: Any
) -> Catalog:
    """``trained`` is what the model already knows. ``options`` are those of :func:`read_data`."""
    with _surveying(root, task=task, crops=options.get("crops", False)) as survey:
        read = partial(read_data, survey, task=task, **options)
        return _at_trained_rank(read, reader or recorded_reader(trained, survey), trained)


def read_test_data(
    root: Any, reader: Reader | None, task: Task, *, trained: "DataInfo | None" = None, **options: Any
) -> Catalog:
    """Read other labelled images, with those of the reader's options that fit them."""
    with _surveying(root, "test_root", task=task, crops=options.get("crops", False)) as survey:
        read = partial(_at_trained_rank, partial(read_data, survey, task=task, **options), trained=trained)
        return read_with_fitting_options(survey, reader or recorded_reader(trained, survey), read)


def read_frames(frames: Mapping[str, Any], reader: Reader | None, task: Task, class_names: list[str] | None) -> Catalog:
    """Read a DataFrame for each split. The first gives the classes unless they are known."""
    options: Any = copy.copy(reader or LabelTable())
    options.split_column = "none"
    parts = {name: read_data(FrameSurvey(frame, f"{name}_dataset", task), options) for name, frame in frames.items()}
    return joined_splits(parts, class_names)


@naming_missing_packages()
def read_prediction_data(
    images: Any,
    reader: Reader | None = None,
    intensity: Intensity | None = None,
    *,
    crops: bool = False,
    min_confidence: float | None = None,
    trained: "DataInfo | None" = None,
) -> Catalog:
    """List images that need no labels, as the split ``predict``.

    ``images`` is a folder, an image file, a list or table file, a DataFrame, or paths, PIL images or arrays: one, a
    list or a batch. Their order is kept, and a folder is sorted. The split's ``table`` has the columns of a table.
    ``intensity`` is the model's. With ``crops``, and in a detector's output, each box is an entry.
    """
    if isinstance(images, str | os.PathLike) or is_frame(images):
        with _surveying(images, task=None, crops=crops, labelled=False) as survey:
            read = partial(read_unlabelled, survey, min_confidence=min_confidence)
            catalog = read_with_fitting_options(survey, reader or recorded_reader(trained, survey), read)
    else:
        catalog = read_held(images, intensity)
    if crops and catalog.splits["predict"].crops is None:
        catalog.notes.append("Found no boxes, so each whole image is classified as if it were a box.")
    catalog.splits["predict"] = replace(catalog.splits["predict"], intensity=intensity)
    inform(*catalog.notes, *(str(account) for account in catalog.accounts if account.left_out))
    return catalog


@contextmanager
def _surveying(root: Any, name: str = "DataFrame", **wanted: Any) -> Iterator[Survey]:
    if is_frame(root):
        root = FrameSurvey(root, name, **wanted)
    was_collecting = gc.isenabled()
    gc.disable()  # each row is an object, and searching them all for garbage would take a third of the time
    try:
        if not isinstance(root, Survey):
            root = Survey(Path(root).expanduser(), **wanted)
        if not (root.is_file or root.root.exists()):
            raise LPLError(f"The data path {root.root} does not exist. Give the folder or table with your images.")
        yield root
    except OSError as error:
        raise LPLError(
            f"Cannot read {error.filename or getattr(root, 'root', root)}: {error.strerror or error}."
        ) from error
    finally:
        if was_collecting:
            gc.enable()


def _account_for_files(survey: Survey, catalog: Catalog) -> None:
    """Count the image files that no example has, and warn of other files that say something about the images."""
    if not all(split.has_files for split in catalog.splits.values()):
        return
    unread = unread_label_files(survey, catalog.label_files) if catalog.layout not in ("VOC", "CUB-200") else []
    if unread and not survey.is_file:
        catalog.warnings.append(
            f"{listing(unread, 3)} also name(s) the images, but the labels come from: {layout_and_files(catalog)}. "
            "If the labels are in such a file, give it, or its export as CSV, as --data.root. If not, move it away."
        )
    if any(account.unit == IMAGE_FILES for account in catalog.accounts):
        return
    used = {path.removeprefix("./") for split in catalog.splits.values() for path in split.store}
    files: Iterable[str] = survey.walk(survey.folder) if survey.is_file else survey.images
    most = 2 * len(used) + _MOST_OTHER_FILES if survey.is_file else None
    files = [path.removeprefix("./") for path in islice(files, most)]
    others = list(filterfalse(used.__contains__, files))
    unused = list(filter(is_image_name, others))
    unit = IMAGE_FILES if len(files) != most else f"The first image files in {survey.folder}"
    account = Account(unit, len(files) - len(others) + len(unused))
    spelt_otherwise = set(map(os.path.abspath, used.difference(files))) if unused else set()
    for image in unused:
        if not spelt_otherwise or os.path.abspath(image) not in spelt_otherwise:
            account.leave_out("that no row with a label names", image)
    if account.total:
        catalog.accounts.append(account)


def _group_by_patient(catalog: Catalog) -> None:
    """Make the patients of DICOM files the groups, unless the data names others."""
    if catalog.group_names.keys() - {-1} or not all(split.has_files for split in catalog.splits.values()):
        return
    if any(split.groups is not None and not split.crops for split in catalog.splits.values()):
        return
    endings = {path[-6:] for split in catalog.splits.values() for path in split.store}
    if not any(map(may_be_dicom, endings)):  # most data is spared the rest
        return
    patients = cache(patient_of)
    by_split = {
        name: [
            patients(split.store[entry]) if may_be_dicom(split.store[entry]) else None for entry in split.index.tolist()
        ]
        for name, split in catalog.splits.items()
    }
    count = len(set(chain.from_iterable(by_split.values())) - {None})
    if count == 1:
        catalog.notes.append("All DICOM files have the same PatientID, so it cannot keep patients apart.")
    if count < 2:
        return
    images_before = 0
    for name, split in catalog.splits.items():
        groups: Any = group_ids([patient or "" for patient in by_split[name]], images_before, catalog.group_names)
        catalog.splits[name] = replace(
            split, groups=groups if split.groups is None else np.where(groups < 0, split.groups, groups)
        )
        images_before += len(split)
    catalog.notes.append(f"The PatientID of the DICOM files gives {count} groups, each of which stays in one split.")


def _at_trained_rank(
    read: Callable[[Reader | None], Catalog], reader: Reader | None, trained: "DataInfo | None"
) -> Catalog:
    """Read the data. A model that has learnt one column of a table of ranks gets that column, not the finest rank."""
    catalog = read(reader)
    if trained is None or catalog.taxonomy is None or not isinstance(reader, LabelTable | None):
        return catalog
    known = set(trained.class_names)
    if known.issuperset(catalog.class_names):
        return catalog
    for rank in reversed(RANKS):
        options = copy.copy(reader or LabelTable())
        options.label_column = rank
        with suppress(LPLError):
            by_rank = read(options)
            if known.issuperset(by_rank.class_names):
                return by_rank
    return catalog


def recorded_reader(trained: "DataInfo | None", survey: Survey) -> Reader | None:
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


def _from_the_nearest_images(reader: Any, read: Read) -> Catalog:
    """Images beside the labels win over ``image_dir``, whose training images may have the same names."""
    if isinstance(reader, LabelFileReader) and (image_dir := getattr(reader, "image_dir", None)):
        vars(reader)["image_dir"] = None
        with suppress(LPLError):
            catalog = read(reader)
            if any(os.path.isfile(path) for split in catalog.splits.values() for path in split.store[:_IMAGES_TRIED]):
                return catalog
        vars(reader)["image_dir"] = image_dir
    return read(reader)
