"""MegaDetector's output, which says where animals are and not what they are."""

import shlex
from pathlib import Path

from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.data.readers.text import peek_text
from lpl_lightning.errors import LPLError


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
