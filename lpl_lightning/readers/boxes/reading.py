"""Finding the boxes in a folder or file, whatever their format, and making an example of each."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, FilePaths, Reader, Split, SplitBuilder, build_catalog
from lpl_lightning.data.images.crops import Box, Crops
from lpl_lightning.data.labels import Indices, Labels, group_ids
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.boxes.megadetector import detector_error, is_detector_output, read_megadetector
from lpl_lightning.readers.boxes.placing import BoxListing, PlacedBox, listing_of, place_boxes
from lpl_lightning.readers.boxes.table import read_box_tables
from lpl_lightning.readers.detect import warn_of_twins
from lpl_lightning.readers.formats.coco import COCO
from lpl_lightning.readers.formats.labelme import LabelMe
from lpl_lightning.readers.formats.voc import VOC, VOCFiles
from lpl_lightning.readers.formats.yolo import YOLO
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.tables.grid import FrameSurvey
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.utilities.errors import LPLError, listing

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


def labelled_catalog(found: BoxListing, task: Task | None, origin: object) -> Catalog:
    """Make each box an example. Those of one image share a group."""
    placed = _placed(found, origin)
    if task is None:
        task = "multi_label" if any(len(each.shape.names) > 1 for each in placed) else "single_label"
    placed = _without_repeats(placed, task, found.notes)
    by_split = {name: [each for each in placed if each.image.split == name] for name in SPLITS}
    builders = {}
    for name, boxes in by_split.items():
        builders[name] = SplitBuilder(boxes[0].image.origin if boxes else origin)
        for image, shape, _ in boxes:
            builders[name].add(image.path, shape.names, shape.row)
    used = {name for each in placed for name in each.shape.names}
    catalog = build_catalog(
        f"{found.layout} boxes",
        task,
        builders,
        origin=origin,
        class_names=[name for name in found.class_names or () if name in used],
        problems=found.problems,
        notes=found.notes,
    )
    boxes_before = 0
    for name, split in catalog.splits.items():
        boxes = by_split[name]
        crops = Crops(split.store, [each.box for each in boxes])
        catalog.splits[name] = replace(split, crops=crops, groups=_groups(boxes, boxes_before))
        boxes_before += len(boxes)
    catalog.notes.append(f"{_summary(placed, found, origin)} Each is an example, and those of one image stay together.")
    return catalog


def unlabelled_catalog(found: BoxListing, origin: object) -> Catalog:
    """Make the boxes the split ``predict``, in the order of their rows, with their cells as its columns."""
    from pandas import DataFrame

    placed = sorted(_placed(found, origin), key=lambda each: (each.image.origin, each.shape.row))
    paths = FilePaths(each.image.path for each in placed)
    labels = Labels(np.zeros(0, dtype=np.int64), np.zeros(len(paths) + 1, dtype=np.int64), 0)
    split = Split.whole(paths, labels, str(origin), [each.shape.row for each in placed])
    columns = DataFrame([each.shape.cells for each in placed], columns=found.cell_names) if found.cell_names else None
    split = replace(split, crops=Crops(paths, [each.box for each in placed]), columns=columns)
    notes = [*found.notes, _summary(placed, found, origin)]
    return Catalog(f"{found.layout} boxes", "multi_label", [], {"predict": split}, found.problems, notes)


def _placed(found: BoxListing, origin: object) -> list[PlacedBox]:
    limits.check_rows(sum(len(image.drawing.shapes) for image in found.images), origin)
    placed = place_boxes(found)
    if placed:
        return placed
    if found.problems:
        raise LPLError(
            f"No box of {origin} can be used: {listing(found.problems, 3, '; ')}.\n"
            "If the images are missing, move the label file to the folder that its paths start from."
        )
    raise LPLError(
        f"No box of {origin} can be used. {' '.join(found.notes[-2:])}\n"
        "Check the coordinates or, for whole images: --data.crops false."
    )


def _summary(placed: Sequence[PlacedBox], found: BoxListing, origin: object) -> str:
    images = len({each.image.path for each in placed})
    return f"Read {origin} as: {found.layout}, with {len(placed):,} boxes in {images:,} images."


def _without_repeats(placed: list[PlacedBox], task: Task, notes: list[str]) -> list[PlacedBox]:
    """Count a box once that is listed twice. In multi-label data it gets the labels of both."""
    kept: dict[tuple[str, str, Box, tuple[str, ...]], PlacedBox] = {}
    repeated = []
    for each in placed:
        names = () if task == "multi_label" else tuple(each.shape.names)
        key = (each.image.split, each.image.path, each.box, names)
        first = kept.setdefault(key, each)
        if first is each:
            continue
        joined = tuple(dict.fromkeys([*first.shape.names, *each.shape.names]))
        if len(joined) == len(first.shape.names):
            repeated.append(each.image.path)
        kept[key] = first._replace(shape=first.shape._replace(names=joined))
    if repeated:
        notes.append(f"Counted once the {len(repeated)} box(es) that repeat another, the first in {repeated[0]}.")
    return list(kept.values())


def _groups(boxes: Sequence[PlacedBox], boxes_before: int) -> Indices:
    """Give one id to all boxes that an image, an image's group or a box's own group ties together.

    It is the largest among theirs. So a named group keeps an id that other splits know, and the rest get negative ones.
    """
    leaders: dict[int, int] = {}

    def leader_of(group: int) -> int:
        while (above := leaders.setdefault(group, group)) != group:
            leaders[group] = leaders[above]
            group = leaders[group]
        return group

    named = group_ids([each.shape.group for each in boxes])
    id_of_image: dict[str, int] = {}
    for place, (image, _, _) in enumerate(boxes):
        own = id_of_image.setdefault(image.path, -1 - boxes_before - place)
        for group in (image.group, None if named is None else int(named[place])):
            if group is not None and group >= 0:
                first, second = leader_of(own), leader_of(group)
                leaders[min(first, second)] = max(first, second)
    return np.array([leader_of(id_of_image[each.image.path]) for each in boxes], dtype=np.int64)
