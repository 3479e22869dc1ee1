"""How much input is accepted. Each limit lies well above what public data sets need."""

from lpl_lightning.utilities.messages import LPLError

MAX_CLASSES = 100_000
MAX_ROWS = 20_000_000
MAX_FILE_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 2**29  # unpacked
MAX_CELLS = 200_000_000  # in a workbook or JSON table, empty ones included
MAX_PIXELS = 160_000_000
MAX_CHANNELS = 1000
MAX_VALUES = 4 * MAX_PIXELS  # in all channels and pages of an image


def check(origin: object, *, classes: int = 0, rows: int = 0, cells: int = 0, unpacked_bytes: int = 0) -> None:
    """Refuse a label file that is over a limit."""
    for count, limit, unit, advice in (
        (classes, MAX_CLASSES, "classes", " Do the labels hold ids by mistake?"),
        (rows, MAX_ROWS, "rows", ""),
        (cells, MAX_CELLS, "cells", " Keep only the images and labels."),
        (unpacked_bytes, MAX_FILE_BYTES, "bytes when it unpacks", " Split it up."),
    ):
        if count > limit:
            raise LPLError(f"{origin} has more than {limit:,} {unit}, the limit.{advice}")


def check_image_size(width: int, height: int, values: int = 0, channels: int = 1) -> None:
    """The message goes after the file's name."""
    if width * height > MAX_PIXELS:
        raise ValueError(f"over the limit of {MAX_PIXELS:,} pixels")
    if channels > MAX_CHANNELS:
        raise ValueError(f"over the limit of {MAX_CHANNELS:,} channels")
    if values > MAX_VALUES:
        raise ValueError(f"over the limit of {MAX_VALUES:,} values in all channels and pages")
