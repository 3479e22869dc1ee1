"""The header: the plain data that a classifier stores beside its weights."""

from typing import Any

from lpl_lightning.errors import LPLError

HEADER = "lpl_lightning"
FORMAT_VERSION = 1


def header_of(checkpoint: dict[str, Any], origin: object = "The checkpoint") -> dict[str, Any]:
    """Return the checkpoint's header in today's format. ``origin`` names the file in messages."""
    header = checkpoint.get(HEADER)
    if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
        raise LPLError(f"{origin} was not saved by one of lpl_lightning's classifiers.")
    version = header["format_version"]
    if version > FORMAT_VERSION:
        raise LPLError(
            f"{origin} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade lpl_lightning."
        )
    return header
