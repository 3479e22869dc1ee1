"""From a file of any format to 8-bit RGB."""

import numpy as np
from PIL import Image

from lpl_lightning.data.images.dicom import is_dicom, read_dicom
from lpl_lightning.data.images.intensity import Intensity, Samples, common_range, range_of_plane, samples_of_picture
from lpl_lightning.data.images.pictures import decode_picture, is_deep, naming_the_file, open_header, to_rgb, upright
from lpl_lightning.data.images.tiff import read_tiff

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DEEP_COLOUR_PNG = (b"\x10\x02", b"\x10\x06")  # the header's bit depth and colour type
_DEEP_GREY_AND_ALPHA_PNG = b"\x10\x04"


def open_image(path: str, *, at_least: int | None = None, intensity: Intensity | None = None) -> Image.Image:
    """Decode a whole file to upright 8-bit RGB.

    Args:
        path: The file.
        at_least: Lets a JPEG be decoded at a smaller scale, with sides of at least this.
        intensity: A model's ``data_info.intensity``, for deep images and those with many channels. Without it, such
            a file gets the range of its type if Pillow can read it, and else the range of its own values.
    """
    with naming_the_file(path):
        if intensity is not None:
            return decode_with(intensity, path, at_least)
        try:
            return to_rgb(decode_picture(path, at_least))
        except (OSError, ValueError):
            samples = read_samples(path)
            if samples is None:
                raise
            return _own_intensity(samples).show(samples)


def decode_with(intensity: Intensity, path: str, at_least: int | None = None) -> Image.Image:
    samples = read_samples(path)
    return intensity.show(samples or samples_of_picture(decode_picture(path, at_least)))


def read_samples(path: str) -> Samples | None:
    """Return the numbers in a scientific image. An ordinary picture is not decoded, and gives None."""
    with open(path, "rb") as file:
        start = file.read(132)
    if is_dicom(path, start):
        return read_dicom(path)
    if start.startswith(_TIFF_SIGNATURES):
        return read_tiff(path)
    with open_header(path) as image:
        if is_deep(image):
            image.load()
            return samples_of_picture(upright(image))
    kind = start[24:26] if image.format == "PNG" else None
    if kind == _DEEP_GREY_AND_ALPHA_PNG:
        return Samples(_png_bytes(path, "").view(">u2"), "16-bit", has_alpha=True)
    if kind not in _DEEP_COLOUR_PNG:
        return None
    values = _png_bytes(path, ";16B").astype(np.uint16) << 8 | _png_bytes(path, ";16L")
    return Samples(values, "16-bit", is_colour=True, has_alpha=values.shape[2] == 4)


def _png_bytes(path: str, layout: str) -> np.ndarray:
    """Pillow keeps only the high bytes of such a file. Told that they are laid out otherwise, it keeps the others."""
    with open_header(path) as image:
        image.tile = [tile._replace(args=f"{image.mode}{layout}") for tile in image.tile]
        image.load()
        return np.asarray(upright(image))


def _own_intensity(samples: Samples) -> Intensity:
    count = samples.num_channels - samples.has_alpha
    ranges = [common_range([range_of_plane(samples.values[..., at])]) for at in range(count)]
    lows, highs = map(list, zip(*ranges, strict=True))
    if count in (1, 3):
        return Intensity([min(lows)], [max(highs)])
    return Intensity(lows, highs, list(range(1, count + 1)), colour_tile=samples.is_colour)
