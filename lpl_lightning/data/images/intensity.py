"""How the numbers of scientific images become the 8-bit RGB that a network takes."""

import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from lpl_lightning.data.images.samples import Samples


@dataclass(frozen=True)
class Intensity:
    """Plain data that is fitted on the training images, and is the same for every image of a model.

    One channel becomes grey, and two or three become red, green and blue. More are laid side by side as tiles:
    blending them into colours would bury a class that shows in only one.

    Attributes:
        low: For each of ``channels``, the value that becomes black.
        high: Likewise white. 8-bit values are never scaled.
        channels: The channels in use, counted from 1. None takes grey and colour images alike, with one range.
        num_channels: How many each file must have. None if ``channels`` were picked, and any others do not matter.
        colour_tile: Whether the first three of ``channels`` are red, green and blue, and so share a tile.
    """

    low: list[float]
    high: list[float]
    channels: list[int] | None = None
    num_channels: int | None = None
    colour_tile: bool = False

    @property
    def num_tiles(self) -> int:
        count = len(self.channels or ())
        return 1 if count <= 3 else count - 2 * self.colour_tile

    def show(self, samples: Samples) -> Image.Image:
        """Return the RGB image. Samples with other channels than those expected raise a ValueError."""
        if self.channels is None:
            return self._show_grey_or_colour(samples)
        found = samples.num_channels
        if self.num_channels is not None and self.num_channels not in (found, found - samples.has_alpha):
            raise ValueError(_other_channels(found, self.num_channels))
        if max(self.channels) > found:
            raise ValueError(f"it has {found} channel(s), but channel {max(self.channels)} is needed")
        ranges = zip(self.channels, self.low, self.high, strict=True)
        planes = [_scaled(samples.values[..., channel - 1], low, high) for channel, low, high in ranges]
        if self.num_tiles == 1:
            return _as_rgb(planes)
        together = 3 if self.colour_tile else 1
        return _side_by_side([_as_rgb(planes[:together]), *(_as_rgb([plane]) for plane in planes[together:])])

    def _show_grey_or_colour(self, samples: Samples) -> Image.Image:
        count = samples.num_channels - samples.has_alpha
        if count not in (1, 3):
            raise ValueError(_other_channels(count, "1 or 3"))
        image = _as_rgb([_scaled(samples.values[..., at], self.low[0], self.high[0]) for at in range(count)])
        if not samples.has_alpha:
            return image
        image.putalpha(Image.fromarray(_scaled(samples.values[..., -1], 0, samples.opaque)))
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")


def _other_channels(found: int, expected: object) -> str:
    return f"it has {found} channel(s), and the training images {expected}; --data.channels picks some for training"


def _scaled(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return uint8 values. What is not a number becomes black."""
    if values.dtype == np.uint8:
        return values
    with np.errstate(all="ignore"):
        scaled = (values.astype(np.result_type(values, np.float32)) - low) * (255 / (high - low))
    return np.fmin(np.fmax(scaled, 0), 255).round().astype(np.uint8)


def _as_rgb(planes: list[np.ndarray]) -> Image.Image:
    if len(planes) == 2:
        planes = [*planes, np.zeros_like(planes[0])]
    return Image.fromarray(planes[0] if len(planes) == 1 else np.dstack(planes)).convert("RGB")


def _side_by_side(tiles: list[Image.Image]) -> Image.Image:
    """Fill a nearly square grid, row by row."""
    columns = math.ceil(math.sqrt(len(tiles)))
    rows = math.ceil(len(tiles) / columns)
    width, height = tiles[0].size
    whole = Image.new("RGB", (columns * width, rows * height))
    for place, tile in enumerate(tiles):
        whole.paste(tile, (place % columns * width, place // columns * height))
    return whole
