"""How much input is accepted. Each limit lies well above what public data sets need."""

from lpl_lightning.utilities.errors import LPLError

MAX_CLASSES = 100_000
MAX_ROWS = 20_000_000
MAX_FILE_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 2**29  # unpacked
MAX_CELLS = 200_000_000  # in a workbook or JSON table, empty ones included
MAX_PIXELS = 160_000_000
MAX_CHANNELS = 1000
MAX_VALUES = 4 * MAX_PIXELS  # in all channels and pages of an image


def check_classes(count: int, origin: object) -> None:
    if count > MAX_CLASSES:
        raise LPLError(f"{origin} has more than {MAX_CLASSES:,} classes, the limit. Do the labels hold ids by mistake?")


def check_rows(count: int, origin: object) -> None:
    if count > MAX_ROWS:
        raise LPLError(f"{origin} has more than {MAX_ROWS:,} rows, the limit.")


def check_unpacked(size: int, origin: object) -> None:
    if size > MAX_FILE_BYTES:
        raise LPLError(f"{origin} unpacks to more than {MAX_FILE_BYTES:,} bytes, the limit. Split it up.")


def check_cells(count: int, origin: object) -> None:
    if count > MAX_CELLS:
        raise LPLError(f"{origin} has more than {MAX_CELLS:,} cells, the limit. Keep only the images and labels.")


def check_image_size(width: int, height: int, values: int = 0, channels: int = 1) -> None:
    """The message goes after the file's name."""
    if width * height > MAX_PIXELS:
        raise ValueError(f"over the limit of {MAX_PIXELS:,} pixels")
    if channels > MAX_CHANNELS:
        raise ValueError(f"over the limit of {MAX_CHANNELS:,} channels")
    if values > MAX_VALUES:
        raise ValueError(f"over the limit of {MAX_VALUES:,} values in all channels and pages")
