"""Finding the boxes in a folder or file, whatever their format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.readers.base import LabelFileReader, Reader
from lpl_lightning.data.readers.boxes.examples import labelled_catalog, unlabelled_catalog
from lpl_lightning.data.readers.boxes.listing import BoxListing, listing_of
from lpl_lightning.data.readers.boxes.megadetector import read_megadetector
from lpl_lightning.data.readers.boxes.table import read_box_tables
from lpl_lightning.data.readers.detection.detect import warn_of_twins
from lpl_lightning.data.readers.formats.coco import COCO
from lpl_lightning.data.readers.formats.labelme import LabelMe
from lpl_lightning.data.readers.formats.megadetector import detector_error, is_detector_output
from lpl_lightning.data.readers.formats.voc import VOC
from lpl_lightning.data.readers.formats.voc_files import VOCFiles
from lpl_lightning.data.readers.formats.yolo import YOLO
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.data.readers.tables.frames import FrameSurvey
from lpl_lightning.data.readers.tables.label_table import LabelTable
from lpl_lightning.errors import LPLError, listing

_READERS = (VOC, COCO, YOLO, VOCFiles, LabelMe, LabelTable)


def read_boxes(root: str | Path | Survey, reader: Reader | None = None, task: Task | None = None) -> Catalog:
    """Return a catalog in which each labelled box is an example."""
    with _surveying(root) as survey:
        if not survey.is_file and not survey.root.exists():
            raise LPLError(f"The data path {survey.root} does not exist. Give the folder or file with your boxes.")
        found = _find(survey, reader, task, labelled=True)
        if found is not None:
            catalog = labelled_catalog(found, task, survey.root)
            warn_of_twins(catalog, survey.root)
            return catalog
        if error := detector_error(survey):
            raise error
    raise LPLError(
        f"Found no boxes in {survey.root}{f' with {type(reader).__name__}' if reader else ''}.\nGive COCO, YOLO, VOC "
        "or LabelMe labels, or a table with columns xmin, ymin, xmax and ymax. For whole images: --data.crops false."
    )


def read_boxes_to_classify(
    root: str | Path | Survey, reader: Reader | None = None, *, crops: bool, min_confidence: float | None = None
) -> Catalog | None:
    """Return the boxes as the split ``predict``, or None if there are none.

    Without ``crops``, only MegaDetector's output is read as boxes, if its file or a ``min_confidence`` is given.
    """
    with _surveying(root) as survey:
        is_meant = crops or survey.is_file or min_confidence is not None
        detections = list(filter(is_detector_output, survey.label_files(".json"))) if is_meant else []
        if len(detections) > 1:
            raise LPLError(f"{survey.root} has several files of MegaDetector's. Give one: {listing(detections, 4)}.")
        found = None
        if detections:
            found = read_megadetector(survey, detections[0], min_confidence, getattr(reader, "image_dir", None))
        elif min_confidence is not None:
            raise LPLError(f"min_confidence is for MegaDetector's output, which {survey.root} is not. Leave it out.")
        elif crops:
            found = _find(survey, reader if isinstance(reader, _READERS) else None, None, labelled=False)
        if found is None:
            return None
        catalog = unlabelled_catalog(found, survey.root)
    if isinstance(survey, FrameSurvey):  # it keeps its types and its index
        split = catalog.splits["predict"]
        catalog.splits["predict"] = replace(split, columns=survey.frame.iloc[[row - 1 for row in split.rows]])
    return catalog


@contextmanager
def _surveying(root: str | Path | Survey) -> Iterator[Survey]:
    try:
        yield root if isinstance(root, Survey) else Survey(Path(root).expanduser())
    except OSError as error:
        raise LPLError(f"Cannot read {error.filename or root}: {error.strerror or error}.") from error


def _find(survey: Survey, reader: Reader | None, task: Task | None, *, labelled: bool) -> BoxListing | None:
    """Without a ``reader``, try each that finds its files. Formats that lie side by side must have the same boxes."""
    if reader is not None:
        return _read(survey, reader, task, labelled=labelled)
    listings = {}
    failures = []
    for candidate in _candidates(survey):
        try:
            found = _read(survey, candidate, task, labelled=labelled)
        except LPLError as error:
            failures.append(error)
            continue
        if found is not None:
            listings[type(candidate).__name__] = found
        if isinstance(candidate, VOC):  # the devkit's files are also those of VOCFiles
            break
    if failures and not listings:
        raise failures[0]
    counts = {name: _count(found) for name, found in listings.items()}
    if len(set(counts.values())) > 1:
        held = "; ".join(f"{listings[name].layout} has {count:,}" for name, count in counts.items())
        flags = ", or ".join(f"--data.reader {name}" for name in counts)
        raise LPLError(f"{survey.root} has boxes in several formats: {held}.\nChoose: {flags}.")
    return next(iter(listings.values()), None)


def _candidates(survey: Survey) -> Iterator[Reader]:
    """A single file has one format, that of the first reader to know it."""
    for kind in (LabelTable,) if isinstance(survey, FrameSurvey) else _READERS:
        reader = kind()
        knows = reader.label_files(survey) if isinstance(reader, LabelFileReader) else reader.recognises(survey.root)
        if knows or isinstance(survey, FrameSurvey):
            yield reader
            if survey.is_file:
                return


def _read(survey: Survey, reader: Reader, task: Task | None, *, labelled: bool) -> BoxListing | None:
    if isinstance(reader, LabelTable):
        return read_box_tables(survey, reader, task, labelled=labelled)
    if isinstance(reader, LabelFileReader):
        catalog = reader.read_surveyed(survey, "multi_label")
    else:
        catalog = reader.read(survey.root, "multi_label")
    found = listing_of(catalog)
    return found if _count(found) or (catalog.drawings and found.problems) else None


def _count(found: BoxListing) -> int:
    return sum(shape.corners is not None for image in found.images for shape in image.drawing.shapes)
