"""The output of MegaDetector and SpeciesNet: boxes with a confidence, and no species that a person has labelled."""

import re
import shlex
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import Account, Catalog, Reader
from lpl_lightning.readers.drawings import Drawing, Shape, from_corner_and_size, numbers
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import finish
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.grid import VIDEOS, Grid
from lpl_lightning.readers.text import parse_json, peek_text, read_text
from lpl_lightning.utilities.messages import LPLError, check_range, explaining, listing

DETECTION_COLUMNS = ("detection", "detection_confidence")
_USUAL_CONFIDENCE = 0.2
_KEYS = ('"(images|predictions)"', '"detections"', '"file(path)?"')


def read_detections(survey: Survey, path: Path, min_confidence: float | None, reader: Reader | None) -> Catalog:
    """Take the boxes of at least this confidence. None takes the file's typical threshold, or else 0.2."""
    document = parse_json(read_text(path), path)
    found = Examples("MegaDetector", survey=survey, accounts=[Account("Detections")])
    cells: list[Any] = []
    grid = Grid(path, list(DETECTION_COLUMNS), lambda: enumerate(cells, 1))
    rows = []
    with explaining(
        (KeyError, TypeError, AttributeError, ValueError),
        f"{path} is not laid out like the output of MegaDetector or SpeciesNet",
    ):
        entries = document["predictions"] if "predictions" in document else document["images"]
        limits.check(path, rows=len(entries))
        if min_confidence is None:
            metadata = (document.get("info") or {}).get("detector_metadata") or {}
            (min_confidence,) = numbers([metadata.get("typical_detection_threshold", _USUAL_CONFIDENCE)])
        check_range("min_confidence", min_confidence, 0, 1)
        categories = document.get("detection_categories")
        for entry in entries:
            file = (entry.get("filepath") or entry["file"]).replace("\\", "/")
            for detection in found.each(entry.get("detections") or ()):
                (confidence,) = numbers([detection["conf"]])
                category = str(detection["category"])
                if confidence < min_confidence:
                    found.leave_out(f"with a confidence under {min_confidence:g}, the --data.min_confidence", file)
                elif file.lower().endswith(VIDEOS):
                    found.leave_out("in videos", file)
                elif categories and category not in categories:
                    found.leave_out("of a category that the file does not list", file)
                else:
                    cells.append(
                        [str(categories[category] if categories else detection.get("label", category)), confidence]
                    )
                    drawing = partial(Drawing, [Shape((), from_corner_and_size(detection["bbox"]))], is_relative=True)
                    rows.append(Example(file, (), "test", grid, len(cells), drawing=drawing))
    if not rows:
        raise LPLError(
            f"{path} has no box with a confidence of {min_confidence:g} or more. Lower --data.min_confidence."
        )
    kinds = Counter(kind for kind, _ in cells)
    failed = sum(bool(entry.get("failure") or entry.get("failures")) for entry in entries)
    found.notes.append(
        f"Took the boxes of {listing(f'{count:,} {kind}' for kind, count in kinds.most_common())}. "
        f"{len(entries) - len({row.image for row in rows}):,} of the {len(entries):,} images have none, and get no row."
    )
    if failed:
        found.notes.append(f"The detector had failed on {failed:,}.")
    found.add_listed(rows, path, reader)
    return finish(found)


def is_detector_output(path: Path) -> bool:
    text = peek_text(path)
    if '"file_name"' in text:  # COCO
        return False
    return '"detection_categories"' in text or all(re.search(key, text) for key in _KEYS)


def detector_error(survey: Survey) -> LPLError | None:
    """Return the error for data whose only label file is a detector's, or None if it has no such file."""
    path = next(filter(is_detector_output, survey.label_files(".json")), None)
    if path is None:
        return None
    return LPLError(
        f"{path} is the output of MegaDetector or SpeciesNet: it has boxes, but no species that someone has labelled.\n"
        "Add a table of images and species. A model trained with --data.crops true can classify these boxes: "
        f"lpl predict --data.root {shlex.quote(str(path))}."
    )
