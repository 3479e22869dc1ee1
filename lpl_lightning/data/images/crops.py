"""Cutting boxes out of image files. A file is decoded once for all its boxes."""

import os
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from lpl_lightning.data.images.intensity import Intensity, Samples, samples_of_picture
from lpl_lightning.data.images.opening import open_image, read_samples
from lpl_lightning.data.images.pictures import decode_picture, naming_the_file, open_header, orientation_of

Box = tuple[int, int, int, int]
"""Left, top, right and bottom in pixels of the upright image, as Pillow's ``crop`` takes them."""
BOX_COLUMNS = ("xmin", "ymin", "xmax", "ymax")

_MOST_BYTES_KEPT = 2**28
_LOCKS = 64


class Frame(NamedTuple):
    """An image's size as a viewer shows it, and the EXIF orientation that leads there from the stored pixels."""

    width: int
    height: int
    orientation: int = 1


def frame_of(path: str) -> Frame:
    """Read the header. A file that Pillow does not decode by itself is decoded, since the two may differ in size."""
    with naming_the_file(path):
        with suppress(Image.UnidentifiedImageError), open_header(path) as image:
            if image.format != "TIFF":
                orientation = orientation_of(image)
                return Frame(*(image.size[::-1] if orientation >= 5 else image.size), orientation)
        samples = read_samples(path)
        if samples is not None:
            return Frame(samples.values.shape[1], samples.values.shape[0])
        with open_header(path) as image:
            return Frame(*image.size)  # that of a TIFF is upright


class Crops:
    """A box for each entry of a list of files. When a file is decoded, all its crops are kept, as memory allows."""

    def __init__(self, paths: Sequence[str], boxes: Sequence[Box]) -> None:
        self.paths = paths
        self.boxes = boxes
        self._entries_of: dict[str, list[int]] = defaultdict(list)
        for entry, path in enumerate(paths):
            self._entries_of[path].append(entry)
        self._kept: OrderedDict[tuple[Any, ...], tuple[dict[int, Samples], int]] = OrderedDict()
        self._bytes_kept = 0
        self._keeping = threading.Lock()
        self._decoding = [threading.Lock() for _ in range(_LOCKS)]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.paths, self.boxes)

    def open(self, entry: int, intensity: Intensity | None = None) -> Image.Image:
        """Return the entry's box as RGB. Threads that want boxes of one file wait for the first to decode it."""
        path = self.paths[entry]
        with naming_the_file(path):
            status = os.stat(path)
        key = (path, status.st_mtime_ns, status.st_size, intensity is None)
        with self._decoding[hash(path) % _LOCKS]:
            kept = self._kept.get(key)
            if kept is None:
                kept = self._cut(_decode(path, intensity), self._entries_of[path])
                self._keep(key, kept)
        crop = kept[0][entry]
        with naming_the_file(path):
            if not crop.values.size:
                raise ValueError("its box lies outside it")
            return Image.fromarray(crop.values) if intensity is None else intensity.show(crop)

    def _cut(self, whole: Samples, entries: list[int]) -> tuple[dict[int, Samples], int]:
        """Return the crops and the bytes that they hold: copies, or views if those would outweigh the image."""
        views = {}
        for entry in entries:
            left, top, right, bottom = self.boxes[entry]
            views[entry] = whole.values[top:bottom, left:right]
        size = sum(view.nbytes for view in views.values())
        if size < whole.values.nbytes:
            views = {entry: view.copy() for entry, view in views.items()}
        crops = {entry: replace(whole, values=view) for entry, view in views.items()}
        return crops, min(size, whole.values.nbytes)

    def _keep(self, key: tuple[Any, ...], kept: tuple[dict[int, Samples], int]) -> None:
        with self._keeping:
            self._kept[key] = kept
            self._bytes_kept += kept[1]
            while self._bytes_kept > _MOST_BYTES_KEPT and len(self._kept) > 1:
                _, (_, size) = self._kept.popitem(last=False)
                self._bytes_kept -= size


def _decode(path: str, intensity: Intensity | None) -> Samples:
    """Channels that are shown side by side must be cut before that, so the intensity is applied to each crop."""
    if intensity is None:
        return Samples(np.asarray(open_image(path)), "8-bit", is_colour=True)
    with naming_the_file(path):
        return read_samples(path) or samples_of_picture(decode_picture(path))
