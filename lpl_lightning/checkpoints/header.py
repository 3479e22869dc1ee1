"""The header: the plain data that a classifier stores beside its weights."""

from typing import Any

from lpl_lightning.checkpoints.migrations import MIGRATIONS
from lpl_lightning.errors import LPLError

CHECKPOINTS = "checkpoints"  # in a run's folder
LAST_CHECKPOINT = f"{CHECKPOINTS}/last.ckpt"

HEADER = "lpl_lightning"
COMMAND_SETTINGS = "lpl_lightning_cli"  # beside the header: the seed and the Trainer settings of lpl fit
FORMAT_VERSION = 3


def header_of(checkpoint: dict[str, Any], origin: object = "The checkpoint") -> dict[str, Any]:
    """Return the checkpoint's header in today's format. ``origin`` names the file in messages."""
    header = checkpoint.get(HEADER)
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(header, dict) or not isinstance(version, int) or version < 1:
        raise LPLError(f"{origin} was not saved by one of lpl_lightning's classifiers.")
    if version > FORMAT_VERSION:
        raise LPLError(
            f"{origin} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade lpl_lightning."
        )
    for older in range(version, FORMAT_VERSION):
        header = MIGRATIONS[older](header) | {"format_version": older + 1}
    return header
