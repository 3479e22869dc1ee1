"""Images that a Python program already holds: PIL images, arrays and tensors."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from lpl_lightning.data.images import Intensity
from lpl_lightning.data.images.pictures import naming_the_file, upright
from lpl_lightning.data.images.samples import Samples, samples_of_picture
from lpl_lightning.errors import LPLError

_CHANNELS = (1, 3, 4)


def as_list(images: Any, *, has_channels: bool = False) -> Sequence[Any]:
    """Return the entries of a list or batch, or a list of the one image.

    An array of three axes is one image if it ends in 1, 3 or 4 channels, and else a batch of grey images. A tensor's
    channels may also come first. With ``has_channels``, it is always one image.
    """
    if isinstance(images, np.ndarray | Tensor) and _holds_pixels(images):
        channels_first = isinstance(images, Tensor) and images.ndim == 3 and len(images) in _CHANNELS
        is_one = images.ndim <= 2 or (images.ndim == 3 and images.shape[-1] in _CHANNELS) or channels_first
        is_one |= images.ndim == 3 and has_channels
        return [images] if is_one else list(images)
    return list(images) if isinstance(images, Iterable) and not isinstance(images, bytes | dict) else [images]


def _holds_pixels(values: np.ndarray | Tensor) -> bool:
    return isinstance(values, Tensor) or values.dtype.kind in "biuf"


def as_image(entry: object, position: int, intensity: Intensity | None = None) -> Image.Image:
    """Return the upright picture of a PIL image, or of an array (H, W), (H, W, C) or (C, H, W).

    With a model's ``intensity``, the values are taken to be in the units of its training files.
    """
    if isinstance(entry, Image.Image):
        picture = upright(entry)
        return picture if intensity is None else _shown(samples_of_picture(picture), intensity, position)
    if isinstance(entry, str | os.PathLike):
        raise LPLError(f"Entry {position} is a path, but others are not. Give only paths, or only images.")
    if isinstance(entry, Tensor):
        entry = (entry.float() if entry.is_floating_point() else entry).numpy(force=True)
    if not isinstance(entry, np.ndarray) or not _holds_pixels(entry):
        raise LPLError(f"Entry {position} is a {type(entry).__name__}. Give paths, PIL images or arrays of pixels.")
    if intensity is not None and entry.size and entry.ndim in (2, 3):
        channels_first = entry.ndim == 3 and len(entry) < entry.shape[2]
        values = entry.transpose(1, 2, 0) if channels_first else np.atleast_3d(entry)
        return _shown(Samples(values, str(entry.dtype)), intensity, position)
    pixels = entry
    if pixels.ndim == 3 and pixels.shape[-1] not in _CHANNELS:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.shape[2:] == (1,):
        pixels = pixels[:, :, 0]
    if not pixels.size or not (pixels.ndim == 2 or pixels.shape[2:] in ((3,), (4,))):
        raise LPLError(f"Image {position} has the shape {entry.shape}. Give (height, width) or (height, width, 3).")
    return Image.fromarray(_in_a_depth_of_pillow(pixels, position))


def _shown(samples: Samples, intensity: Intensity, position: int) -> Image.Image:
    with naming_the_file(f"at position {position}"):
        return intensity.show(samples)


def _in_a_depth_of_pillow(pixels: np.ndarray, position: int) -> np.ndarray:
    if pixels.dtype == np.uint8 or (pixels.dtype == np.uint16 and pixels.ndim == 2):
        return pixels
    white = 1 if pixels.dtype.kind in "bf" and pixels.max() <= 1 else 255
    if not (pixels.min() >= 0 and pixels.max() <= white):
        raise LPLError(
            f"Image {position} has values from {pixels.min():g} to {pixels.max():g}. "
            "Give pixels from 0 to 255 or from 0 to 1, not normalised ones."
        )
    return (pixels * (255 / white)).round().astype(np.uint8)
