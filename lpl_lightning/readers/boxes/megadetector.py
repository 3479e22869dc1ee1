"""MegaDetector's output (https://lila.science/megadetector-output-format): boxes with a confidence, and no species."""

import shlex
from collections import Counter
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.drawings import Drawing, Shape, from_corner_and_size, numbers
from lpl_lightning.readers.boxes.placing import BoxedImage, BoxListing
from lpl_lightning.readers.locate import locate_all, locator_for
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import parse_json, peek_text, read_text
from lpl_lightning.utilities.errors import LPLError, check_range, first_line, listing

DETECTION_COLUMNS = ("detection", "detection_confidence")
_USUAL_CONFIDENCE = 0.2


def read_megadetector(
    survey: Survey, path: Path, min_confidence: float | None, image_dir: str | Path | None = None
) -> BoxListing:
    """Take the boxes of at least this confidence. None takes the file's typical threshold, or else 0.2."""
    document = parse_json(read_text(path), path)
    try:
        entries = document["images"]
        limits.check_rows(len(entries), path)
        if min_confidence is None:
            metadata = (document.get("info") or {}).get("detector_metadata") or {}
            (min_confidence,) = numbers([metadata.get("typical_detection_threshold", _USUAL_CONFIDENCE)])
        check_range("min_confidence", min_confidence, 0, 1)
        categories = document.get("detection_categories") or {}
        shapes = [_shapes(entry, categories, min_confidence) for entry in entries]
        files = [entry["file"].replace("\\", "/") for entry in entries]
    except LPLError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        reason = f"it lacks the key {error}" if isinstance(error, KeyError) else first_line(error)
        raise LPLError(f"{path} is not laid out like MegaDetector's batch output: {reason}.") from error
    if not any(shapes):
        raise LPLError(
            f"{path} has no box with a confidence of {min_confidence:g} or more. Lower --data.min_confidence."
        )

    found = BoxListing("MegaDetector", cell_names=list(DETECTION_COLUMNS))
    locator = locator_for(survey, path, files, "test", image_dir)
    for file, own in zip(locate_all(locator, path, "LabelTable", found.problems), shapes, strict=True):
        if file is not None:
            found.images.append(BoxedImage(file, Drawing(own, is_relative=True), "test", str(path)))
    kinds = Counter(shape.cells[0] for own in shapes for shape in own)
    found.notes.append(
        f"Took the boxes with a confidence of {min_confidence:g} or more (--data.min_confidence): "
        f"{listing(f'{count:,} {kind}' for kind, count in kinds.most_common())}. "
        f"{shapes.count([]):,} of the {len(entries):,} images have none, and get no row."
    )
    failed = [file for file, entry in zip(files, entries, strict=True) if entry.get("failure")]
    if failed:
        found.notes.append(f"MegaDetector had failed on {len(failed)} of those: {listing(failed, 3)}.")
    return found


def _shapes(entry: dict[str, Any], categories: dict[str, Any], min_confidence: float) -> list[Shape]:
    shapes = []
    for detection in entry.get("detections") or ():
        (confidence,) = numbers([detection["conf"]])
        if confidence >= min_confidence:
            category = str(detection["category"])
            cells = (str(categories.get(category, category)), confidence)
            shapes.append(Shape((), from_corner_and_size(detection["bbox"]), cells=cells))
    return shapes


def is_detector_output(path: Path) -> bool:
    text = peek_text(path)
    if '"file_name"' in text:  # COCO
        return False
    return '"detection_categories"' in text or ('"images"' in text and '"detections"' in text and '"file"' in text)


def detector_error(survey: Survey) -> LPLError | None:
    """Return the error for data whose only label file is a detector's, or None if it has no such file."""
    path = next(filter(is_detector_output, survey.label_files(".json")), None)
    if path is None:
        return None
    return LPLError(
        f"{path} is MegaDetector's output: it has boxes, but no species that someone has labelled.\n"
        "Add a table of images and species. A model trained with --data.crops true can classify these boxes: "
        f"lpl predict --data.root {shlex.quote(str(path))}."
    )
