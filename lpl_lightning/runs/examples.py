"""The images that a report shows, as JPEGs of a bounded size. Files are read when the page is made."""

import base64
import io
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import Intensity, UnreadableImageError, open_image
from lpl_lightning.data.images.crops import Crops
from lpl_lightning.runs.outcomes import Finding

MOST_EXAMPLES = 24


class Size(NamedTuple):
    side: int
    most_bytes: int


LARGE = Size(448, 22_000)

SMALL = Size(160, 5_000)


def as_jpeg(image: Image.Image, size: Size) -> str:
    """Return a JPEG in base 64. A picture with much detail is shrunk further, so that the page stays small."""
    side = size.side
    while True:
        small = image.copy()
        small.thumbnail((side, side))
        small.info.clear()  # comments and the like may be private, and of any size
        encoded = io.BytesIO()
        small.save(encoded, "JPEG", quality=80, optimize=True)
        if encoded.tell() <= size.most_bytes:
            return base64.b64encode(encoded.getvalue()).decode()
        side = int(0.85 * max(small.size))


def outline_of(image: Image.Image) -> np.ndarray:
    """Return a unit vector, whose product with another's is the correlation of the two pictures."""
    pixels = np.asarray(image.convert("L").resize((16, 16)), dtype=float).reshape(-1)
    pixels -= pixels.mean()
    return pixels / max(np.linalg.norm(pixels), 1e-9)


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
            return Crops([example["path"]], [example["box"]]).open(0, intensity)
        return open_image(example["path"], at_least=size.side, intensity=intensity)
    except UnreadableImageError:
        return None
