"""The numbers in a scientific image, their range, and how they become the 8-bit RGB that a network takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from lpl_lightning.data.images.pictures import is_deep

Range = tuple[float, float]
_MOST_VALUES_SORTED = 2**16
_ODD_IMAGES = 0.02
_STEPS = 128
# These stand for no measurement, also in files that do not say so.
_FILL_VALUES = (-9999, -32768)
_ABSURD = 1e30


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


def range_of_plane(values: np.ndarray) -> Range | None:
    """Return the darkest and the brightest value, or None if there is none. Single hot or dead pixels do not count.

    A value counts if 1% of the pixels reach it, or a block of 2 by 2 does, so a small bright spot does count. So
    does any value near those, or the finest details would be clipped.
    """
    if values.dtype.kind in "fi":
        values = values.astype(np.result_type(values, np.float32))
        values[np.isin(values, _FILL_VALUES) | (np.abs(values) > _ABSURD)] = np.nan
    some = values.ravel()[:: 1 + 2 * (values.size // _MOST_VALUES_SORTED)]
    some = some[~np.isnan(some)]
    if not len(some):
        return None
    low = float(np.quantile(some, 0.01, method="higher"))
    high = float(np.quantile(some, 0.99, method="lower"))
    if min(values.shape) > 1:
        low = float(np.fmin(low, np.fmin.reduce(_of_blocks(np.maximum, values), axis=None)))
        high = float(np.fmax(high, np.fmax.reduce(_of_blocks(np.minimum, values), axis=None)))
    low, high = sorted((low, high))
    margin = (high - low) / 4
    near = values[(values >= low - margin) & (values <= high + margin)]
    return float(near.min()), float(near.max())


def _of_blocks(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
    pairs = combine(values[1:], values[:-1])
    return combine(pairs[:, 1:], pairs[:, :-1])


def common_range(ranges: Sequence[Range | None]) -> Range:
    """Return a range that covers the images' own, but for a few that lie far outside the others.

    Its ends are round, so that a few more images seldom change it, and with it every cached feature.
    """
    known = [each for each in ranges if each is not None]
    if not known:
        return 0.0, 255.0
    lows, highs = np.array(known).T
    usual_span = np.quantile(highs, 1 - _ODD_IMAGES, method="lower") - np.quantile(lows, _ODD_IMAGES, method="higher")
    low = -_upper_end(-lows, usual_span)
    high = _upper_end(highs, usual_span)
    if high <= low:
        return low, low + max(1.0, abs(low))
    step = 2.0 ** math.floor(math.log2(high - low)) / _STEPS
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _upper_end(highs: np.ndarray, usual_span: float) -> float:
    """Images far above the others are clipped, with some room left so that they are still the brightest."""
    is_near = highs <= np.quantile(highs, 1 - _ODD_IMAGES, method="lower") + 2 * usual_span
    if usual_span <= 0 or is_near.all():
        return float(highs.max())
    return float(highs[is_near].max() + usual_span / 8)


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

    @property
    def tile_names(self) -> list[str]:
        """The channels in each tile, such as ``1+2+3`` and ``4``."""
        names = [str(channel) for channel in self.channels or ()]
        together = len(names) - self.num_tiles + 1
        return ["+".join(names[:together]), *names[together:]]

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


def grid_of(num_tiles: int) -> tuple[int, int]:
    """Return the rows and columns of a nearly square grid."""
    columns = math.ceil(math.sqrt(num_tiles))
    return math.ceil(num_tiles / columns), columns


def _side_by_side(tiles: list[Image.Image]) -> Image.Image:
    rows, columns = grid_of(len(tiles))
    width, height = tiles[0].size
    whole = Image.new("RGB", (columns * width, rows * height))
    for place, tile in enumerate(tiles):
        whole.paste(tile, (place % columns * width, place // columns * height))
    return whole
