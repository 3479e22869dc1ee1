"""The images that a report shows. A file is read when the page is made; any other image is kept as a thumbnail."""

import base64
import io
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image

from lpl_lightning.data.batches import raw_image
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import Intensity, UnreadableImageError, open_image
from lpl_lightning.data.images.crops import open_crop
from lpl_lightning.report.mistakes import Finding
from lpl_lightning.report.pictures import LARGE, Size, as_jpeg

MOST_EXAMPLES = 24


def example_of(finding: Finding, split: Split | None) -> dict[str, Any]:
    """Return the finding as plain data, with ``path`` or ``jpeg`` where its image can be had."""
    example: dict[str, Any] = finding._asdict()
    if split is None:
        return example
    if box := split.box(finding.image):
        example["box"] = list(box)
    if split.has_files:
        if split.intensity is not None:
            example["intensity"] = asdict(split.intensity)
        return example | {"path": os.path.abspath(split.name(finding.image))}
    example["image"] = int(split.index[finding.image])
    with isolate_rng(include_cuda=False):  # a Dataset may draw random numbers
        image = raw_image(split, finding.image)
    if isinstance(image, Image.Image):
        example["jpeg"] = as_jpeg(image, LARGE)
    return example


def picture_of(example: Mapping[str, Any], size: Size) -> Image.Image | None:
    """Return the image, or None if it is not to be had, or not any more."""
    if "jpeg" in example:
        return Image.open(io.BytesIO(base64.b64decode(example["jpeg"])), formats=["JPEG"])
    if not os.path.isfile(example.get("path", "")):
        return None
    intensity = Intensity(**example["intensity"]) if "intensity" in example else None
    try:
        if "box" in example:
            return open_crop(example["path"], example["box"], intensity)
        return open_image(example["path"], at_least=size.side, intensity=intensity)
    except UnreadableImageError:
        return None
