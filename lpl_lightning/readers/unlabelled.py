"""Images to predict on: a folder, one file, a list, a table's image column, or images in memory."""

import copy
import os
from collections.abc import Iterable, Sequence, Sized
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from lpl_lightning.data.catalog import Catalog, FilePaths, Labels, Reader, Split, is_frame
from lpl_lightning.data.images.intensity import Intensity, Samples, samples_of_picture
from lpl_lightning.data.images.pictures import is_deep, is_image_name, naming_the_file, upright
from lpl_lightning.readers.detect import read_with
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import NoBoxesError, finish
from lpl_lightning.readers.formats.arrays import MedMNIST
from lpl_lightning.readers.formats.detections import is_detector_output, read_detections
from lpl_lightning.readers.formats.lists import PathLists
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.grid import FrameSurvey
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.readers.tables.opening import BINARY_SUFFIXES, TABLE_SUFFIXES, Table, open_tables
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text
from lpl_lightning.utilities.messages import LPLError, listing

_LAYOUT = "unlabelled images"
_CHANNELS = (1, 3, 4)


def read_unlabelled(survey: Survey, reader: Reader | None = None, *, min_confidence: float | None = None) -> Catalog:
    """Return a catalog whose one split, ``predict``, keeps the order of the list or sorts the folder.

    A ``LabelTable`` or ``PathLists`` as ``reader`` lends its options to a list or table.
    """
    path = survey.root
    boxes = _read_boxes(copy.copy(survey), reader, min_confidence)
    if boxes is not None:
        return boxes
    survey = copy.copy(survey)
    survey.crops = False
    if survey.is_file and path.suffix.lower() == ".npz":
        *_, (name, split) = MedMNIST().read(path).splits.items()
        return _catalog(split.store, str(path), [f"Took the {name} images of {path}."])
    if survey.is_file and not is_image_name(path.name):
        return _read_listed(survey, reader)
    files = list(survey.walk(path, strict=True)) if path.is_dir() else [str(path)]
    others = [file for file in files if not is_image_name(file)]
    notes = [f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}."] if others else []
    return _catalog(FilePaths(filter(is_image_name, files)), str(path), notes)


def _read_boxes(survey: Survey, reader: Reader | None, min_confidence: float | None) -> Catalog | None:
    """Without ``crops``, only a detector's output is read as boxes, if its file or a ``min_confidence`` is given."""
    is_meant = survey.crops or survey.is_file or min_confidence is not None
    detections = list(filter(is_detector_output, survey.label_files(".json"))) if is_meant else []
    if len(detections) > 1:
        raise LPLError(f"{survey.root} has several files of detections. Give one: {listing(detections, 4)}.")
    if detections:
        survey.crops = True
        return read_detections(survey, detections[0], min_confidence, reader)
    if min_confidence is not None:
        raise LPLError(f"min_confidence is for MegaDetector's output, which {survey.root} is not. Leave it out.")
    with suppress(NoBoxesError):
        if survey.crops:
            return read_with(reader or (LabelTable() if isinstance(survey, FrameSurvey) else None), survey)
    return None


def _read_listed(survey: Survey, reader: Reader | None) -> Catalog:
    """Take the images of a list or table in the order of its rows, and keep the table's columns with them."""
    options = reader if isinstance(reader, LabelTable) else LabelTable()
    if isinstance(reader, PathLists):
        options = LabelTable(image_dir=reader.image_dir, encoding=reader.encoding)
    found = Examples(_LAYOUT, survey=survey)
    table = _table(survey, options, found.notes)
    if table is None:
        lines = filled_lines(read_label_text(survey.root, found.notes, options.encoding, "LabelTable"))
        rows = [Example(line.strip('"'), (), "test", survey.root, row) for row, line in found.each(lines)]
    else:
        rows = [Example(cells[table.image], (), "test", table.grid, row) for row, cells in found.each_row(table.grid)]
    found.add_listed(rows, survey.root, options)
    return finish(found)


def read_held(images: object, intensity: Intensity | None = None) -> Catalog:
    """Take paths, PIL images or arrays, in their order."""
    entries = as_list(images, has_channels=bool(intensity and intensity.channels))
    if all(isinstance(entry, str | os.PathLike) for entry in entries):
        return _catalog(FilePaths(map(os.path.expanduser, entries)), "the list")
    return _catalog([as_image(entry, position, intensity) for position, entry in enumerate(entries)], "the list")


def _catalog(images: Sized, origin: str, notes: Sequence[str] = ()) -> Catalog:
    if not len(images):
        raise LPLError(f"Found no images in {origin}.")
    split = Split.whole(images, Labels.named([()] * len(images), {}), origin)
    return Catalog(_LAYOUT, "multi_label", [], {"predict": split}, notes=list(notes))


def _table(survey: Survey, options: LabelTable, notes: list[str]) -> Table | None:
    """Return None for a plain list."""
    path = survey.root
    is_text = not isinstance(survey, FrameSurvey) and path.suffix.lower() not in BINARY_SUFFIXES
    if is_text and _is_plain_list(path, options.encoding):
        return None
    table_notes: list[str] = []
    tables = open_tables(survey, path, options, table_notes)
    if not tables:
        if is_text and path.suffix.lower() != ".json":
            return None
        raise options.no_image_column(survey, path)
    table = max(tables, key=lambda table: (table.found > 0, table.split == "test"))
    notes += table_notes
    if len(tables) > 1:
        notes.append(f"Took the images of {table.grid}.")
    return table


def _is_plain_list(path: Path, encoding: str | None) -> bool:
    """Each line of such a list is one path, whatever commas or spaces it has."""
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES and suffix != ".txt":
        return False
    first_lines = list(filled_lines(peek_text(path, encoding)))[:5]
    return all(is_image_name(line) for _, line in first_lines)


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
        return _shown(_samples_of(entry), intensity, position)
    pixels = entry
    if pixels.ndim == 3 and pixels.shape[-1] not in _CHANNELS:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.shape[2:] == (1,):
        pixels = pixels[:, :, 0]
    if not pixels.size or not (pixels.ndim == 2 or pixels.shape[2:] in ((3,), (4,))):
        raise LPLError(f"Image {position} has the shape {entry.shape}. Give (height, width) or (height, width, 3).")
    return Image.fromarray(_in_a_depth_of_pillow(pixels, position))


def deep_samples(images: Any) -> list[Samples]:
    """Return the values of those images in memory that have 16 bits, to fit their range as that of files."""
    entries = [] if isinstance(images, str | os.PathLike) or is_frame(images) else as_list(images)
    arrays = [np.asarray(each) if isinstance(each, Image.Image) and is_deep(each) else each for each in entries]
    return [_samples_of(each) for each in arrays if isinstance(each, np.ndarray) and each.dtype == np.uint16]


def _samples_of(array: np.ndarray) -> Samples:
    channels_first = array.ndim == 3 and len(array) < array.shape[2]
    values = array.transpose(1, 2, 0) if channels_first else np.atleast_3d(array)
    return Samples(values, str(array.dtype), is_colour=values.shape[2] == 3)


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
