"""The files in which results are kept."""

import json
from typing import Any

from lpl_lightning import files
from lpl_lightning.data.readers.text import read_text
from lpl_lightning.errors import LPLError, first_line

METRICS = "metrics.json"
DETAILS = "details.json"
COMPARISON = "comparison.json"
REVIEW = "review.csv"
PAGE = "report.html"
IMAGE_RESULTS = {stage: f"images_{stage}.npz" for stage in ("cv", "val", "test")}
RECORDED_FILES = (METRICS, DETAILS, REVIEW, *IMAGE_RESULTS.values())
RESULT_FILES = (*RECORDED_FILES, PAGE)
FORMAT_VERSION = 2


def read_text_at(path: files.Location) -> str:
    """Decode the text file at a path or URL."""
    with files.local_copy(path) as local:
        try:
            return read_text(local)
        except LPLError as error:
            raise LPLError(str(error).replace(str(local), str(path))) from error


def read_json(path: files.Location) -> dict[str, Any]:
    text = read_text_at(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LPLError(f"{path} is not valid JSON ({first_line(error)}). Restore it, or run again.") from error
    version = content.get("format_version", 1) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise LPLError(f"{path} is not a file of results. Move it away.")
    if version > FORMAT_VERSION:
        raise LPLError(f"{path} has format version {version}, newer than this release. Upgrade lpl_lightning.")
    return content
