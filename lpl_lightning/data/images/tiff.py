"""TIFF files that are deep, or have more channels or pages than a picture."""

import logging
import math
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from PIL import ImageSequence

from lpl_lightning.data.images.intensity import Samples
from lpl_lightning.data.images.pictures import open_header
from lpl_lightning.data.limits import check_image_size

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_BY_PIXEL = 1
_ALPHA_KINDS = (1, 2)
_ORIENTATION_TAG = 274
_NO_DATA_TAG = 42113  # GDAL's
_MOST_PAGES_AS_CHANNELS = 16


def read_tiff(path: str) -> Samples | None:
    """Return the first image of the file, or None if it is an ordinary picture."""
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # a file that cannot be read is reported once, by name
    try:
        tiff = tifffile.TiffFile(path, _multifile=False)
    except tifffile.TiffFileError:  # Pillow may yet read it
        return None
    with tiff:
        series = _first_image(tiff.series)
        if not series or _is_picture(series):
            return None
        page = series[0].keyframe
        axes = "I" + _axes_of(series[0])
        shape = (len(series), *series[0].shape)
        channels = math.prod(size for axis, size in zip(axes, shape, strict=True) if axis in "SCE")
        check_image_size(page.imagewidth, page.imagelength, max(math.prod(shape), math.prod(page.chunks)), channels)
        orientation = page.tags.valueof(_ORIENTATION_TAG, 1)
        values = _decode(path, series, is_turned=orientation != 1).reshape(shape)
        no_data = page.tags.valueof(_NO_DATA_TAG)

    if values.dtype.kind not in "uifb":
        raise ValueError(f"its pixels are of the type {values.dtype}; save their magnitude as an image")
    if no_data is not None and values.dtype != np.uint8:
        with suppress(ValueError):
            values = np.where(values == float(no_data), np.float32("nan"), values)
    if page.photometric == _WHITE_IS_ZERO:
        values = 2**page.bitspersample - 1 - values if page.dtype.kind == "u" else -values.astype(np.float32)
    is_colour = page.photometric == _RGB
    plane, note = _one_plane(values, axes, is_colour=is_colour)
    depth = f"{page.bitspersample}-bit{' float' if page.dtype.kind == 'f' else ''}"
    has_alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHA_KINDS
    return Samples(_turned(plane, orientation), depth, is_colour, has_alpha, note)


def _first_image(series: list[Any]) -> list[Any]:
    """Like pages that were written one by one are one image. Thumbnails and further scenes are left out."""
    is_stack = all(each.kind == "shaped" and each.axes == "YX" and each.shape == series[0].shape for each in series)
    return series if is_stack else series[:1]


def _axes_of(series: Any) -> str:
    """Unless told otherwise, tifffile saves an array (H, W, C) as H very narrow pages."""
    is_array = series.kind == "shaped" and series.axes == "QYX"
    if is_array and series.shape[2] <= _MOST_PAGES_AS_CHANNELS < min(series.shape[:2]):
        return "YXC"
    return series.axes


def _is_picture(series: list[Any]) -> bool:
    page = series[0].keyframe
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE) or page.bitspersample < 8:
        return True
    is_one_page = len(series) == 1 and series[0].size == page.size
    if page.photometric == _PALETTE and page.dtype == np.uint8:  # ImageJ stores a stack's colour table thus
        return is_one_page or series[0].kind != "imagej"
    usual_samples = 3 if page.photometric == _RGB else 1
    return is_one_page and page.dtype == np.uint8 and page.samplesperpixel == usual_samples


def _decode(path: str, series: list[Any], *, is_turned: bool) -> np.ndarray:
    try:
        return np.stack([each.asarray(maxworkers=1) for each in series])
    except Exception as error:
        if "imagecodecs" not in str(error) or "require" not in str(error):
            raise
    # Pillow knows the common compressions, though only for grey and 8-bit pages.
    with suppress(OSError, ValueError), open_header(path) as image:
        frames = islice(ImageSequence.Iterator(image), len(series) * len(series[0]))
        values = np.stack([np.asarray(frame) for frame in frames])
        is_whole = values.size == len(series) * series[0].size and values.itemsize >= series[0].dtype.itemsize
        page = series[0].keyframe
        swaps_bytes = page.parent.byteorder == ">" and page.dtype.itemsize > 1 and page.dtype != np.uint16
        mixes_bands = page.samplesperpixel > 1 and page.planarconfig != _BY_PIXEL
        if is_whole and not (is_turned or swaps_bytes or mixes_bands or page.photometric == _WHITE_IS_ZERO):
            return values.astype(series[0].dtype)
    raise ValueError("its compression needs the extra `codecs`: pip install imagecodecs")


def _one_plane(values: np.ndarray, axes: str, *, is_colour: bool) -> tuple[np.ndarray, str]:
    """Return the values as (H, W, C), and what was done about the other axes. Their letters are tifffile's."""
    if "Y" not in axes or "X" not in axes:
        raise ValueError("it holds no plane of pixels")
    notes = []
    kept = ""
    for axis in axes:
        at = len(kept)
        size = values.shape[at]
        is_unnamed = axis in "IQ"
        if axis in "YXSCE":
            kept += axis
        elif size == 1:
            values = values.squeeze(at)
        elif is_unnamed and size <= _MOST_PAGES_AS_CHANNELS and not is_colour and not set(axes + kept) & set("CE"):
            kept += "C"
            notes.append("The files do not say what their pages are, so they count as channels.")
        elif axis == "Z" or (is_unnamed and not is_colour):
            values = np.fmax.reduce(values, at)
            notes.append("Stacks of slices are flattened to the brightest value of each pixel.")
        else:
            values = values.take(0, at)
            notes.append("Of several time points or pages, only the first is used.")
    values = np.moveaxis(values, (kept.index("Y"), kept.index("X")), (0, 1))
    return values.reshape(*values.shape[:2], -1), " ".join(dict.fromkeys(notes))


def _turned(values: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    return values
