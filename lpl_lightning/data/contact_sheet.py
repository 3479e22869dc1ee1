"""One picture of what the network will see: a row of images for each class."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from lpl_lightning.data.batches import raw_image
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.fitting import spread
from lpl_lightning.errors import LPLError
from lpl_lightning.files import atomic_write

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_SIDE = 160
_GAP = 4
_CAPTION = 26
_COLUMNS = 8
_MOST_ROWS = 24


def write_contact_sheet(split: Split, class_names: list[str], output: Path) -> None:
    """The rows go from the most frequent class to the rarest. Of many classes, evenly spaced ones are shown."""
    if output.suffix.lower() not in _FORMATS:
        raise LPLError(f"The contact sheet must end in .png or .jpg, unlike {output}.")
    counts = split.labels.counts
    by_size = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    shown = by_size[spread(len(by_size), _MOST_ROWS)]
    row_height = _CAPTION + _SIDE + _GAP
    sheet = Image.new("RGB", (_GAP + _COLUMNS * (_SIDE + _GAP), max(1, len(shown)) * row_height), "#dfe6ee")
    for row, label in enumerate(shown):
        top = row * row_height
        caption = f"{' '.join(class_names[label].split())[:100]} ({counts[label]} images)"
        ImageDraw.Draw(sheet).text((_GAP, top + _GAP), caption, fill="black", font_size=16)
        members = split.labels.members[label]
        for column, image in enumerate(members[spread(len(members), _COLUMNS)]):
            with suppress(UnreadableImageError):  # it is listed among the bad files
                square = raw_image(split, image, _SIDE).resize((_SIDE, _SIDE), Image.Resampling.BICUBIC)
                sheet.paste(square, (_GAP + column * (_SIDE + _GAP), top + _CAPTION))
    with atomic_write(output) as file:
        sheet.save(file, _FORMATS[output.suffix.lower()])
