"""The numbers in a scientific image, before they are made into a picture."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from lpl_lightning.data.images.pictures import is_deep


@dataclass(frozen=True)
class Samples:
    """One upright plane with all its channels.

    Attributes:
        values: Of shape (H, W, C). NaN marks what was not measured. uint8 values are ready to be shown.
        depth: How the file stores them, such as ``16-bit``.
        is_colour: Whether the first three channels are red, green and blue.
        has_alpha: Whether the file calls its last channel transparency.
        note: How the plane was got from a file that has several.
    """

    values: np.ndarray
    depth: str
    is_colour: bool = False
    has_alpha: bool = False
    note: str = ""

    @property
    def num_channels(self) -> int:
        return self.values.shape[2]

    @property
    def opaque(self) -> float:
        """The value of full opacity."""
        return 1.0 if self.values.dtype.kind in "fb" else float(np.iinfo(self.values.dtype).max)


def samples_of_picture(image: Image.Image) -> Samples:
    if is_deep(image):
        return Samples(np.atleast_3d(np.asarray(image)), "32-bit float" if image.mode == "F" else "16-bit")
    is_colour = image.mode not in ("1", "L", "LA")
    has_alpha = image.has_transparency_data
    mode = ("RGB" if is_colour else "L") + ("A" if has_alpha else "")
    return Samples(np.atleast_3d(np.asarray(image.convert(mode))), "8-bit", is_colour, has_alpha)
