"""Which intensity range and channels a run uses: the trained model's, or else those fitted on the training images."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import Intensity, UnreadableImageError, open_image
from lpl_lightning.data.images.fitting import SAMPLE_SIZE, FittedIntensity, fit_intensity, in_words, spread
from lpl_lightning.data.images.intensity import range_of_plane
from lpl_lightning.utilities.messages import LPLError, inform

Channels = list[int] | int | str | None
_RARE_CLASSES = 50
_IMAGES_PER_RARE_CLASS = 4
_IMAGES_JUDGED = 16
_BLANK_LEVELS = 20


class IntensityChoice:
    """Remembers what the user asked for, and what was fitted.

    Attributes:
        current: What the splits are read with. None reads them as ordinary pictures.
    """

    def __init__(self, channels: Channels = None, intensity_range: Sequence[float] | None = None) -> None:
        self.channels = _channel_numbers(channels)
        self.limits = intensity_range
        if intensity_range is not None and not _is_range(intensity_range):
            raise LPLError(f"intensity_range needs a low and a higher value, such as [0,4095], not {intensity_range}.")
        self.current: Intensity | None = None
        self._fitted: FittedIntensity | None = None

    def fit(self, split: Split) -> FittedIntensity:
        """Look at images from all over the split, and at some of each rare class, which may be the brightest."""
        if not split.has_files:
            if self.channels or self.limits:
                raise LPLError("channels and intensity_range are for image files. Leave them out for this data.")
            return fit_intensity([])
        images = set(spread(len(split), SAMPLE_SIZE - _RARE_CLASSES * _IMAGES_PER_RARE_CLASS))
        counts = split.labels.counts
        present = np.flatnonzero(counts)
        for label in present[np.argsort(counts[present], kind="stable")[:_RARE_CLASSES]]:
            images.update(split.labels.members[label][:_IMAGES_PER_RARE_CLASS].tolist())
        paths = [split.name(image) for image in sorted(images)]
        return fit_intensity(paths, channels=self.channels, limits=self.limits)

    def learn_from(self, train: Split) -> None:
        """Fit once, and say what was found."""
        if self._fitted is None:
            self._fitted = self.fit(train)
            if self._fitted.intensity is not None:
                inform(str(self._fitted))
        self.current = self._fitted.intensity

    def follow(self, trained: Intensity | None) -> None:
        """Take a trained model's. A model that was trained without one keeps reading files as it did."""
        other_channels = self.channels is not None and (trained is None or self.channels != trained.channels)
        other_range = trained and self.limits and tuple(self.limits) != (trained.low[0], trained.high[0])
        if other_channels or other_range:
            raise LPLError(
                f"The model was trained with {in_words(trained) if trained else 'ordinary pictures'}, and keeps to "
                "that.\nLeave out --data.channels and --data.intensity_range, or train a new model with them."
            )
        if trained is not None and trained != self.current:
            inform(f"Pixels: {in_words(trained)}, as in training.")
        self.current = trained

    def applied_to(self, splits: Mapping[str, Split]) -> dict[str, Split]:
        """Return the splits with the current intensity. One that serves under two names stays one."""
        changed = {id(split): replace(split, intensity=self.current) for split in splits.values()}
        return {
            name: split if split.intensity == self.current else changed[id(split)] for name, split in splits.items()
        }


def _channel_numbers(channels: Channels) -> list[int] | None:
    if channels is None:
        return None
    words = [word.strip() for word in str(channels).strip("[](),").split(",")]
    numbers = [int(word) for word in words if word.isdecimal()]
    if len(numbers) < len(words) or len(set(numbers)) < len(numbers) or min(numbers) < 1:
        raise LPLError(f"channels must be different numbers, counted from 1, such as 1,2,4, not {channels}.")
    return numbers


def _is_range(limits: Sequence[float]) -> bool:
    return len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf


def blank_messages(split: Split, name: str) -> list[str]:
    """Return a warning if half of the split's files show next to nothing, and do not differ in brightness either."""
    if not split.has_files:
        return []
    images = spread(len(split), _IMAGES_JUDGED)
    flat = {}
    for image in images:
        with suppress(UnreadableImageError):
            pixels = np.asarray(open_image(split.name(image), at_least=224, intensity=split.intensity))
            ranges = np.array([range_of_plane(pixels[..., channel]) for channel in range(3)])
            if np.ptp(ranges, axis=1).max() < _BLANK_LEVELS:
                flat[image] = ranges.mean(1)
    usual = np.median(list(flat.values()), axis=0) if flat else 0
    blank = [image for image, colour in flat.items() if np.abs(colour - usual).max() < _BLANK_LEVELS]
    if not blank or len(blank) < len(images) / 2:
        return []
    return [
        f"{len(blank)} of {len(images)} sampled {name} images come out nearly blank, such as {split.name(blank[0])}. "
        "`lpl inspect PATH --contact_sheet sheet.png` shows them. If they are deep images, train on images of their "
        "kind, or with --data.intensity_range [LOW,HIGH]."
    ]
