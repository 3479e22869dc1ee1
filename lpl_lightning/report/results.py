"""The files in which results are kept."""

import json
from pathlib import Path
from typing import Any

from lpl_lightning.data.readers.text import read_text
from lpl_lightning.errors import LPLError, first_line

METRICS, DETAILS, COMPARISON = "metrics.json", "details.json", "comparison.json"
FORMAT_VERSION = 1


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LPLError(f"{path} is not valid JSON ({first_line(error)}). Restore it, or run again.") from error
    if not isinstance(content, dict) or not isinstance(version := content.get("format_version", 1), int):
        raise LPLError(f"{path} is not a file of results. Move it away.")
    if version > FORMAT_VERSION:
        raise LPLError(f"{path} has format version {version}, newer than this release. Upgrade lpl_lightning.")
    return content
