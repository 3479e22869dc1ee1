"""Looking at some training images, to learn their depth, their channels and the range of their values."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpl_lightning.data.images.intensity import Intensity, Range, Samples, common_range, range_of_plane
from lpl_lightning.data.images.opening import read_samples
from lpl_lightning.data.images.pictures import UnreadableImageError, naming_the_file
from lpl_lightning.utilities.messages import LPLError, listing

SAMPLE_SIZE = 500
_THREADS = 4


class _Look(NamedTuple):
    """What one file is like. ``ranges`` has an entry for each stored channel, also for one of transparency."""

    depth: str = "8-bit"
    num_channels: int = 3
    is_colour: bool = True
    is_picture: bool = True
    ranges: Sequence[Range | None] = (None,) * 4
    note: str = ""


@dataclass(frozen=True)
class FittedIntensity:
    """What :func:`fit_intensity` found.

    Attributes:
        intensity: None for 8-bit pictures, which need none.
        depths: How the files store their values, the commonest first.
        num_channels: That of most files. An ordinary picture counts as having three.
        notes: What was assumed.
    """

    intensity: Intensity | None
    depths: list[str]
    num_channels: int
    notes: list[str]

    def __str__(self) -> str:
        depths = listing(self.depths, 4)
        if self.intensity is None:
            return f"Pixels: {depths}, grey or colour, range 0 to 255."
        channels = f"{self.num_channels} channel{'s' * (self.num_channels > 1)}"
        return "\n".join([f"Pixels: {depths}, {channels}, {in_words(self.intensity)}.", *self.notes])


def in_words(intensity: Intensity) -> str:
    ranges = [f"{low:.6g} to {high:.6g}" for low, high in zip(intensity.low, intensity.high, strict=True)]
    if intensity.channels is None:
        return f"range {ranges[0]}"
    if len(set(ranges)) == 1:
        return f"range {ranges[0]} in channel{'s' * (len(ranges) > 1)} {listing(intensity.channels)}"
    each = (f"{span} in channel {channel}" for channel, span in zip(intensity.channels, ranges, strict=True))
    return f"range {listing(each)}"


def fit_intensity(
    paths: Sequence[str | Samples], *, channels: Sequence[int] | None = None, limits: Sequence[float] | None = None
) -> FittedIntensity:
    """Fit on up to 500 of the files, from all over the list. Those that cannot be read are passed over.

    Args:
        paths: The training images, or their values.
        channels: The channels to use, counted from 1. None takes all.
        limits: The values that become black and white, in place of fitted ones.
    """
    with ThreadPoolExecutor(_THREADS) as pool:
        found = pool.map(_look_at, [paths[at] for at in spread(len(paths), SAMPLE_SIZE)])
    looks = [look for look in found if look is not None] or [_Look()]
    depths = [depth for depth, _ in Counter(look.depth for look in looks).most_common()]
    count = Counter(look.num_channels for look in looks).most_common(1)[0][0]
    if limits and not any(any(look.ranges) for look in looks):
        raise LPLError("Leave out intensity_range: 8-bit images are never scaled, nor DICOM files that have a window.")
    if channels is None and all(look.is_picture for look in looks):
        return FittedIntensity(None, depths, count, [])

    usual = [look for look in looks if look.num_channels == count]
    is_colour = all(look.is_colour for look in usual)
    if channels is None and (count == 1 or (count == 3 and any(look.is_colour for look in usual))):
        planes = [_widest(look.ranges[: look.num_channels]) for look in looks if look.num_channels in (1, 3)]
        low, high = limits or common_range(planes)
        intensity = Intensity([float(low)], [float(high)])
    else:
        if channels is not None and max(channels) > max(len(look.ranges) for look in looks):
            raise LPLError(f"There is no channel {max(channels)}: the images have {count}, counted from 1.")
        intensity = _per_channel(looks if channels else usual, channels, count, limits, is_colour=is_colour)
    notes = list(dict.fromkeys(look.note for look in looks if look.note))
    return FittedIntensity(intensity, depths, count, notes + _notes_on_tiles(intensity))


def spread(size: int, count: int) -> list[int]:
    """Return up to ``count`` evenly spaced positions."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(int).tolist()


def _look_at(path: str | Samples) -> _Look | None:
    try:
        with naming_the_file(""):
            samples = path if isinstance(path, Samples) else read_samples(path)
    except UnreadableImageError:
        return None
    if samples is None:
        return _Look()
    is_transparent = samples.has_alpha and _looks_like_transparency(samples)
    is_8_bit = samples.values.dtype == np.uint8
    if is_transparent and is_8_bit and not samples.note:
        return _Look()
    count = samples.num_channels - is_transparent
    ranges = [None if is_8_bit else range_of_plane(plane) for plane in np.moveaxis(samples.values, 2, 0)]
    note = samples.note
    if samples.has_alpha and not is_transparent:
        note = f"{note} The channel that the files call transparency looks like a measurement, so it counts.".strip()
    return _Look(samples.depth, count, samples.is_colour, False, ranges, note)


def _looks_like_transparency(samples: Samples) -> bool:
    """Many programs call any fourth channel alpha. A true one is even, or is opaque in much of what it shows."""
    last = samples.values[..., -1]
    return bool(last.min() == last.max() or np.count_nonzero(last == samples.opaque) >= np.count_nonzero(last) / 4)


def _widest(ranges: Sequence[Range | None]) -> Range | None:
    known = [each for each in ranges if each is not None]
    return (min(low for low, _ in known), max(high for _, high in known)) if known else None


def _per_channel(
    looks: list[_Look], picked: Sequence[int] | None, count: int, limits: Sequence[float] | None, *, is_colour: bool
) -> Intensity:
    """Stains and bands differ in scale, so each gets its own range. Red, green and blue share one."""
    channels = list(picked or range(1, count + 1))
    colour_tile = is_colour and channels[:3] == [1, 2, 3]
    lows, highs = [], []
    for channel in channels:
        sharing = slice(0, 3) if colour_tile and channel <= 3 else slice(channel - 1, channel)
        low, high = limits or common_range([_widest(look.ranges[sharing]) for look in looks])
        lows.append(float(low))
        highs.append(float(high))
    return Intensity(lows, highs, channels, None if picked else count, colour_tile)


def _notes_on_tiles(intensity: Intensity) -> list[str]:
    if intensity.num_tiles == 1:
        return []
    return [
        f"The channels are laid side by side, as {intensity.num_tiles} tiles. If you know which ones show "
        "the classes, name them, such as --data.channels 1,2,4"
    ]
