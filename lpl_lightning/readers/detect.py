"""Choosing the reader by the evidence in a folder."""

import shlex
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from lpl_lightning.data.catalog import Catalog, Reader, split_named
from lpl_lightning.data.class_names import case_twins
from lpl_lightning.data.images.dicom import patient_of
from lpl_lightning.data.images.pictures import DICOM_EXTENSIONS
from lpl_lightning.data.labels import group_ids
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.boxes.megadetector import detector_error
from lpl_lightning.readers.evidence import (
    UNREADABLE_TABLES,
    images_labelled,
    labelling_of,
    names_images,
    same_classes,
    splits_by_folder,
)
from lpl_lightning.readers.folder_names import is_packaging, words_in
from lpl_lightning.readers.formats.arrays import CIFARBatches, IDXFiles, MedMNIST
from lpl_lightning.readers.formats.coco import COCO, INaturalist
from lpl_lightning.readers.formats.cub import CUB
from lpl_lightning.readers.formats.folders import LAYOUT as IMAGE_FOLDERS
from lpl_lightning.readers.formats.folders import (
    class_folder_names,
    doubts_about,
    has_class_folders,
    has_images_in_folders,
    read_class_folders,
)
from lpl_lightning.readers.formats.labelme import LabelMe
from lpl_lightning.readers.formats.lists import PathLists
from lpl_lightning.readers.formats.voc import VOC, VOCFiles
from lpl_lightning.readers.formats.yolo import YOLO
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.tables.grid import LABEL_TABLE
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.utilities.errors import LPLError, listing
from lpl_lightning.utilities.messages import warn

# These are known by a fixed set of file names, which nothing else has.
_UNMISTAKABLE = (CIFARBatches, IDXFiles, VOC, CUB, MedMNIST)
# These are weighed against each other. Where they give the same labels, the first is taken.
_WEIGHED = (COCO, INaturalist, PathLists, LabelTable, YOLO, VOCFiles, LabelMe)
_MOST_FILES_PEEKED = 100
_USE_FOLDERS = "--data.reader ImageFolders"


@dataclass
class _Candidate:
    """One way to read the folder, and how many of its images that labels."""

    reader: str
    files: list[Path]
    catalog: Catalog
    labelled: int

    def __str__(self) -> str:
        files = f" ({listing((path.name for path in self.files), 3)})" if self.files else ""
        return self.catalog.layout + files


def read_data(root: str | Path, reader: Reader | None = None, task: Task | None = None) -> Catalog:
    """Read a folder or a label file. Without a ``reader``, take the one that clearly explains it best, or refuse."""
    path = Path(root).expanduser()
    try:
        if not path.exists():
            raise LPLError(f"The data path {path} does not exist. Give the folder or table that holds your labels.")
        catalog = _detect(Survey(path), task) if reader is None else reader.read(path, task)
    except OSError as error:
        raise LPLError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    warn_of_twins(catalog, path)
    if getattr(reader, "group_column", None) is None:
        group_by_patient(catalog)
    if catalog.layout == IMAGE_FOLDERS:
        warn(*doubts_about(catalog, groups_are_settled=getattr(reader, "group_level", None) is not None))
    return catalog


def warn_of_twins(catalog: Catalog, path: Path) -> None:
    twins = [" and ".join(map(repr, names)) for names in case_twins(catalog.class_names)]
    if twins:
        warn(
            f"{path} has classes that differ only in case or form: {listing(twins, 5, '; ')}. "
            "They stay apart. If they are one class, spell them alike."
        )


def _detect(survey: Survey, task: Task | None) -> Catalog:
    for reader_class in _UNMISTAKABLE:
        unmistakable = reader_class()
        if unmistakable.recognises(survey.root):
            return _announced(survey, unmistakable.read(survey.root, task))
    readers: list[LabelFileReader] = [reader_class() for reader_class in _WEIGHED]
    if not survey.is_file:
        return _detect_in_folder(survey, readers, task)
    detector = detector_error(survey)
    if detector is not None:
        raise detector
    for reader in readers:
        if reader.label_files(survey):
            return _announced(survey, reader.read_surveyed(survey, task))
    raise _nothing_found(survey)


def _announced(survey: Survey, catalog: Catalog) -> Catalog:
    catalog.notes.append(f"Read {survey.root} as: {catalog.layout}.")
    return catalog


def _detect_in_folder(survey: Survey, readers: list[LabelFileReader], task: Task | None) -> Catalog:
    survey.listing(survey.root).visible()  # refuses a folder that cannot be listed
    candidates = []
    failures = []
    for reader in readers:
        files = reader.label_files(survey)
        if not files:
            continue
        try:
            catalog = reader.read_surveyed(survey, task)
        except LPLError as error:
            failures.append((error, any(names_images(survey, path) for path in files[:_MOST_FILES_PEEKED])))
            continue
        candidates.append(_Candidate(type(reader).__name__, files, catalog, images_labelled(survey, catalog)))
    most = max((candidate.labelled for candidate in candidates), default=0)
    for failure, is_about_images in failures:
        if most == 0 or (is_about_images and 2 * most < len(survey.images)):
            raise _with_folders_offered(survey, failure)
    winner = _against_folders(survey, _clear_winner(survey, candidates)) if candidates else _folders_alone(survey)
    total = len(survey.images)
    coverage = f", which labels {winner.labelled:,} of its {total:,} images" if winner.labelled < total else ""
    line = f"Read {survey.root} as: {winner}{coverage}."
    unread = _unread_label_files(survey, winner.files) if winner.files else []
    if winner.files:
        _check_coverage(survey, winner, unread)
    if len(winner.catalog.splits) == 1:
        winner.catalog.notes += _unused_splits(survey, winner)
    if unread:
        line += f" Left unread: {listing(unread, 3)}."
    winner.catalog.notes.append(line)
    return winner.catalog


def _check_coverage(survey: Survey, winner: _Candidate, unread: list[Path]) -> None:
    """Refuse a reading that is only about a side of the data: its held-out images, or the few that have boxes."""
    if winner.labelled == len(survey.images):
        return
    images = chain.from_iterable(split.store for split in winner.catalog.splits.values())
    if splits_by_folder(survey, images) <= {"val", "test"} and "train" in splits_by_folder(survey, survey.images):
        cure = "Add the training images' label file."
        if has_class_folders(survey):
            held_out = shlex.quote(str(winner.files[0]))
            cure = f"Take the training folders' names as the classes: {_USE_FOLDERS} --data.test_root {held_out}."
        raise LPLError(f"In {survey.root}, {winner} labels none of the training images.\n{cure}")
    has_file_per_image = winner.reader in ("YOLO", "VOCFiles", "LabelMe")
    if has_file_per_image and unread and 2 * winner.labelled < len(survey.images):
        raise LPLError(
            f"{unread[0]} seems to label the images, but cannot be read, and {winner} labels only {winner.labelled:,} "
            f"of {len(survey.images):,}.\nSave it as CSV, with a column of images and a column of labels, or take "
            f"those few: --data.reader {winner.reader}."
        )


def _unused_splits(survey: Survey, winner: _Candidate) -> list[str]:
    """Return a note on lists or folders that suggest a split, where the reading has none."""
    lists = [path for path in survey.label_files(".txt") if any(map(split_named, words_in(path.stem)))]
    unused = [str(path) for path in lists if path not in winner.files]
    (split,) = winner.catalog.splits.values()
    if winner.files and {"train"} < splits_by_folder(survey, split.store) - {None}:
        unused.append("the names of the images' folders")
    if not unused:
        return []
    return [f"Took no splits from {listing(unused, 4)}. To keep them, give a table with a column 'split'."]


def _clear_winner(survey: Survey, candidates: list[_Candidate]) -> _Candidate:
    """A reading loses to one that labels twice as many images. Those that remain must agree."""
    most = max(candidate.labelled for candidate in candidates)
    close = [candidate for candidate in candidates if 2 * candidate.labelled > most] or candidates[:1]
    if len(close) > 1:
        first = labelling_of(close[0].catalog)
        if not all(same_classes(first, labelling_of(other.catalog)) for other in close[1:]):
            raise _undecided(survey, close)
    return close[0]


def _against_folders(survey: Survey, labelled: _Candidate) -> _Candidate:
    """Label files win over class folders, unless they only repeat them, or lie out of the way and contradict them."""
    if not has_class_folders(survey) or _is_made_for_labels(survey, labelled):
        return labelled
    at_top = all(path.parent == survey.folder for path in labelled.files)
    if at_top and len(labelled.catalog.splits) > 1:
        return labelled
    try:
        folders = _as_folders(survey)
    except LPLError:
        return labelled
    splits = labelled.catalog.splits.values()
    has_groups = any(split.groups is not None for split in splits)
    if at_top and (has_groups or len(folders.catalog.splits) == 1):
        return labelled
    if same_classes(labelling_of(labelled.catalog), labelling_of(folders.catalog)):
        adds_something = has_groups or len(splits) > len(folders.catalog.splits)
        is_renaming = at_top and not set(labelled.catalog.class_names).issubset(folders.catalog.class_names)
        return labelled if adds_something or is_renaming else folders
    classes = set(class_folder_names(survey))
    in_class_folders = any(classes.intersection(survey.folders_of(path)) for path in labelled.files)
    if at_top or (2 * labelled.labelled > folders.labelled and not in_class_folders):
        return labelled
    raise _undecided(survey, [labelled, folders])


def _is_made_for_labels(survey: Survey, labelled: _Candidate) -> bool:
    """Tell the files of labelling tools, which lie among the images whatever the folders mean."""
    if labelled.reader == "LabelMe":  # its shapes may only outline the one object of each image, or be drawn on a few
        return len(labelled.catalog.class_names) > 1 and 2 * labelled.labelled > len(survey.images)
    return labelled.reader == "LabelTable" and labelled.catalog.layout not in (LABEL_TABLE, "Parquet")


def _as_folders(survey: Survey) -> _Candidate:
    catalog = read_class_folders(survey)
    return _Candidate("ImageFolders", [], catalog, sum(map(len, catalog.splits.values())))


def _folders_alone(survey: Survey) -> _Candidate:
    """No reader knows any file here. Folder names are the labels only if nothing shows that to be wrong."""
    detector = detector_error(survey)
    if detector is not None:
        raise _with_folders_offered(survey, detector)
    classes = class_folder_names(survey)
    more_than_examples = max(2, min(len(classes) + 1, len(survey.images), 50))
    unread = _unread_label_files(survey, [], more_than_examples)
    if not has_class_folders(survey):
        unread += survey.label_files(*UNREADABLE_TABLES)
    if unread:
        error = LPLError(
            f"{unread[0]} seems to label the images, but is in no format that can be read.\n"
            "Save it as CSV, with a column of images and a column of labels."
        )
        raise _with_folders_offered(survey, error)
    if not has_images_in_folders(survey):
        raise _nothing_found(survey)
    if classes and all(map(is_packaging, classes)):
        raise LPLError(
            f"{survey.root} has no label file that can be read, and its folders ({listing(map(repr, classes), 4)}) are "
            "not named like classes.\nAdd a CSV with a column of images and one of labels or, if they are classes: "
            f"{_USE_FOLDERS}."
        )
    return _as_folders(survey)


def _unread_label_files(survey: Survey, read: list[Path], at_least: int = 1) -> list[Path]:
    taken = set(read)
    others = [path for path in survey.label_files() if path not in taken][:_MOST_FILES_PEEKED]
    return [path for path in others if names_images(survey, path, at_least)]


def _with_folders_offered(survey: Survey, error: LPLError) -> LPLError:
    if not has_class_folders(survey):
        return error
    return LPLError(f"{error} Or take the folders' names as the classes: {_USE_FOLDERS}.")


def _undecided(survey: Survey, candidates: list[_Candidate]) -> LPLError:
    found = [f"{candidate} labels {candidate.labelled:,} images" for candidate in candidates]
    flags = [f"--data.reader {candidate.reader}" for candidate in candidates]
    return LPLError(
        f"{survey.root} can be read in ways that give different labels: {'; '.join(found)}.\n"
        f"Choose: {', or '.join(flags)}."
    )


def _nothing_found(survey: Survey) -> LPLError:
    return LPLError(
        f"Found no labelled images in {survey.root}.\nGive a folder with one sub-folder per class, a table (CSV, xlsx, "
        "JSON Lines or Parquet), or COCO, YOLO, VOC or LabelMe labels. "
        "Unpack archives, and save other spreadsheets as CSV, first."
    )


def group_by_patient(catalog: Catalog) -> None:
    """Give the splits groups, unless they have some already."""
    if any(split.groups is not None or not split.has_files for split in catalog.splits.values()):
        return
    paths = [split.store[entry] for split in catalog.splits.values() for entry in split.index.tolist()]
    patients = [patient_of(path) if path.lower().endswith(DICOM_EXTENSIONS) else None for path in paths]
    count = len(set(patients) - {None})
    if count == 1:
        catalog.notes.append("All DICOM files have the same PatientID, so it cannot keep patients apart.")
    groups = group_ids(patients)
    if groups is None or count == 1:
        return
    ends = np.cumsum([len(split) for split in catalog.splits.values()])
    for (name, split), own in zip(catalog.splits.items(), np.split(groups, ends[:-1]), strict=True):
        catalog.splits[name] = replace(split, groups=own)
    catalog.notes.append(f"The PatientID of the DICOM files gives {count} groups, each of which stays in one split.")
