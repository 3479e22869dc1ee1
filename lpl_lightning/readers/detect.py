"""Choosing the reader by the evidence in a folder."""

import shlex
from collections.abc import Sequence
from itertools import chain

from lpl_lightning.data.catalog import Catalog, Reader, split_named
from lpl_lightning.data.images.dicom import patient_of
from lpl_lightning.readers.evidence import (
    UNREADABLE_TABLES,
    how_to_make_readable,
    images_labelled,
    labelling_of,
    names_images,
    same_classes,
    splits_by_folder,
    unread_label_files,
)
from lpl_lightning.readers.finishing import LabelFileReader, NoBoxesError
from lpl_lightning.readers.formats.arrays import CIFARBatches, IDXFiles, MedMNIST
from lpl_lightning.readers.formats.coco import COCO, INaturalist
from lpl_lightning.readers.formats.detections import detector_error
from lpl_lightning.readers.formats.folders import (
    ImageFolders,
    class_folder_names,
    has_class_folders,
    has_images_in_folders,
    split_folders,
)
from lpl_lightning.readers.formats.labelme import LabelMe
from lpl_lightning.readers.formats.lists import CUB, PathLists
from lpl_lightning.readers.formats.voc import VOC, VOCFiles
from lpl_lightning.readers.formats.yolo import YOLO
from lpl_lightning.readers.locate import sample_of
from lpl_lightning.readers.survey import Survey, is_packaging, words_in
from lpl_lightning.readers.tables.grid import LABEL_TABLE
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.utilities.messages import LPLError, listing

# These are known by a fixed set of file names, which nothing else has.
_UNMISTAKABLE = (CIFARBatches, IDXFiles, VOC, CUB, MedMNIST)
# These are weighed against each other. Where they give the same labels, the first is taken.
_WEIGHED = (COCO, INaturalist, PathLists, LabelTable, YOLO, VOCFiles, LabelMe)
_WITHOUT_BOXES = (INaturalist, PathLists)
_USE_FOLDERS = "--data.reader ImageFolders"


class _Candidate:
    """One way to read the folder, and how many of its images, or boxes, that labels."""

    def __init__(self, survey: Survey, reader: LabelFileReader) -> None:
        self.reader = type(reader).__name__
        self.catalog = reader.read_surveyed(survey, survey.task)
        self.files = self.catalog.label_files
        self.labelled = (
            sum(map(len, self.catalog.splits.values())) if survey.crops else images_labelled(survey, self.catalog)
        )

    def __str__(self) -> str:
        return layout_and_files(self.catalog)


def layout_and_files(catalog: Catalog) -> str:
    files = listing((path.name for path in catalog.label_files), 3)
    return f"{catalog.layout} ({files})" if files else catalog.layout


def read_with(reader: Reader | None, survey: Survey) -> Catalog:
    """Without a reader, take the one that clearly explains the data best, or refuse."""
    if reader is None:
        return _detect(survey)
    if isinstance(reader, LabelFileReader) and (survey.crops or type(reader).read is LabelFileReader.read):
        return reader.read_surveyed(survey, survey.task)
    if survey.crops:
        raise NoBoxesError(f"{survey.root} with {type(reader).__name__}")
    return reader.read(survey.root, survey.task)


def _detect(survey: Survey) -> Catalog:
    for reader_class in _UNMISTAKABLE:
        if reader_class().recognises(survey.root):
            return read_with(reader_class(), survey)
    readers = [reader_class() for reader_class in _WEIGHED if not survey.crops or reader_class not in _WITHOUT_BOXES]
    if not survey.is_file:
        return _detect_in_folder(survey, readers)
    for reader in readers if detector_error(survey) is None else ():
        if reader.label_files(survey):
            return reader.read_surveyed(survey, survey.task)
    raise _nothing_found(survey)


def _detect_in_folder(survey: Survey, readers: Sequence[LabelFileReader]) -> Catalog:
    survey.listing(survey.root).visible()  # refuses a folder that cannot be listed
    candidates = []
    failures = []
    for reader in readers:
        if files := reader.label_files(survey):
            try:
                candidates.append(_Candidate(survey, reader))
            except NoBoxesError:
                pass
            except LPLError as error:
                failures.append((error, any(names_images(survey, path) for path in sample_of(files))))
    most = max((candidate.labelled for candidate in candidates), default=0)
    for failure, is_about_images in failures:
        if most == 0 or (is_about_images and 2 * most < len(survey.images) and not survey.crops):
            raise _with_folders_offered(survey, failure)
    if survey.crops:  # formats that lie side by side must have the same boxes
        if any(candidate.labelled != most for candidate in candidates):
            raise _undecided(survey, candidates)
        if not candidates:
            raise _nothing_found(survey)
        return candidates[0].catalog
    winner = _against_folders(survey, _clear_winner(survey, candidates)) if candidates else _folders_alone(survey)
    if winner.files:
        _check_coverage(survey, winner)
    if len(winner.catalog.splits) == 1:
        winner.catalog.notes += _unused_splits(survey, winner)
    return winner.catalog


def _check_coverage(survey: Survey, winner: _Candidate) -> None:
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
    unread = unread_label_files(survey, winner.files) if has_file_per_image else []
    if unread and 2 * winner.labelled < len(survey.images):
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
    is_one_each = all((split.labels.sizes == 1).all() for split in close[0].catalog.splits.values())
    if is_one_each and any(other.catalog.task == "single_label" for other in close):
        close[0].catalog.task = "single_label"
    return close[0]


def _against_folders(survey: Survey, labelled: _Candidate) -> _Candidate:
    """Label files win over class folders, unless they only repeat them, or lie out of the way and contradict them."""
    if not has_class_folders(survey) or _is_made_for_labels(survey, labelled):
        return labelled
    at_top = all(path.parent == survey.folder for path in labelled.files)
    splits = labelled.catalog.splits.values()
    has_groups = any(split.groups is not None for split in splits)
    if at_top and (len(splits) > 1 or has_groups or len(split_folders(survey, survey.root)[0]) == 1):
        return labelled
    try:
        folders = _Candidate(survey, ImageFolders())
    except LPLError:
        return labelled
    if at_top and len(folders.catalog.splits) == 1:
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


def _folders_alone(survey: Survey) -> _Candidate:
    """No reader knows any file here. Folder names are the labels only if nothing shows that to be wrong."""
    if detector := detector_error(survey):
        raise _with_folders_offered(survey, detector)
    classes = class_folder_names(survey)
    more_than_examples = max(2, min(len(classes) + 1, len(survey.images), 50))
    unread = unread_label_files(survey, [], more_than_examples)
    if not has_class_folders(survey):
        unread += survey.label_files(*UNREADABLE_TABLES)
    if unread:
        found = f"{unread[0]} seems to label the images, but is in no format that can be read."
        raise _with_folders_offered(survey, LPLError(f"{found}\n{how_to_make_readable(unread[0])}"))
    if not has_images_in_folders(survey):
        raise _nothing_found(survey)
    if classes and all(map(is_packaging, classes)):
        raise LPLError(
            f"{survey.root} has no label file that can be read, and its folders ({listing(map(repr, classes), 4)}) are "
            "not named like classes.\nAdd a CSV with a column of images and one of labels or, if they are classes: "
            f"{_USE_FOLDERS}."
        )
    return _Candidate(survey, ImageFolders())


def _with_folders_offered(survey: Survey, error: LPLError) -> LPLError:
    if not has_class_folders(survey) or survey.crops:
        return error
    return LPLError(f"{error} Or take the folders' names as the classes: {_USE_FOLDERS}.")


def _undecided(survey: Survey, candidates: list[_Candidate]) -> LPLError:
    unit = "boxes" if survey.crops else "images"
    found = [f"{candidate} labels {candidate.labelled:,} {unit}" for candidate in candidates]
    flags = [f"--data.reader {candidate.reader}" for candidate in candidates]
    return LPLError(
        f"{survey.root} can be read in ways that give different labels: {'; '.join(found)}.\n"
        f"Choose: {', or '.join(flags)}."
    )


def _nothing_found(survey: Survey) -> LPLError:
    if detector := detector_error(survey):
        return detector
    if survey.crops:
        return NoBoxesError(survey.root)
    dicom = next(filter(patient_of, [] if survey.is_file else sample_of(survey.other_files)), None)
    if dicom is not None:
        return LPLError(
            f"{survey.root} has DICOM files without an extension, such as {dicom}.\n"
            "Add .dcm to their names, or list them in a table with the columns image and label."
        )
    return LPLError(
        f"Found no labelled images in {survey.root}.\nGive a folder with one sub-folder per class, a table (CSV, xlsx "
        "or Parquet) with the columns image and label, or COCO, YOLO, VOC or LabelMe labels. "
        "Unpack archives, and save other spreadsheets as CSV, first."
    )
