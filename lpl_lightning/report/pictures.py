"""Images as the page holds them: JPEGs of a bounded size."""

import base64
import io
from typing import NamedTuple

import numpy as np
from PIL import Image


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
