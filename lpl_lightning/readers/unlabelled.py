"""Images to predict on: a folder, one file, a list, a table's image column, or images in memory."""

import os
from array import array
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image
from torch import Tensor

from lpl_lightning.data.catalog import Catalog, FilePaths, Reader, Split
from lpl_lightning.data.images import Intensity, is_image_name
from lpl_lightning.data.images.intensity import Samples, samples_of_picture
from lpl_lightning.data.images.pictures import naming_the_file, upright
from lpl_lightning.data.labels import Labels
from lpl_lightning.readers.formats.arrays import MedMNIST
from lpl_lightning.readers.formats.lists import PathLists
from lpl_lightning.readers.locate import AmbiguousNameError, Locator, locator_for
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.grid import FrameSurvey
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.readers.tables.opening import BINARY_SUFFIXES, TABLE_SUFFIXES, Table, open_tables
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text
from lpl_lightning.utilities.errors import LPLError, listing

if TYPE_CHECKING:
    from pandas import DataFrame

_CHANNELS = (1, 3, 4)


def read_unlabelled(root: str | Path, reader: Reader | None = None) -> Catalog:
    """Return a catalog whose one split, ``predict``, keeps the order of the list or sorts the folder.

    A ``LabelTable`` or ``PathLists`` as ``reader`` lends its options to a list or table.
    """
    path = Path(root).expanduser()
    if not path.exists():
        raise LPLError(f"{path} does not exist. Give an image, a folder of images, or a list of them.")
    survey = Survey(path)
    if survey.is_file and MedMNIST().recognises(path):
        *_, (name, split) = MedMNIST().read(path).splits.items()
        return _catalog(split.store, str(path), notes=[f"Took the {name} images of {path}."])
    if survey.is_file and not is_image_name(path.name):
        return read_listed(survey, reader)
    files = list(survey.walk(path, strict=True)) if path.is_dir() else [str(path)]
    others = [file for file in files if not is_image_name(file)]
    notes = [f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}."] if others else []
    return _catalog(FilePaths(filter(is_image_name, files)), str(path), notes=notes)


def read_held(images: object, intensity: Intensity | None = None) -> Catalog:
    """Take paths, PIL images or arrays, in their order."""
    entries = as_list(images, has_channels=bool(intensity and intensity.channels))
    if all(isinstance(entry, str | os.PathLike) for entry in entries):
        return _catalog(FilePaths(map(os.path.expanduser, entries)), "the list")
    return _catalog([as_image(entry, position, intensity) for position, entry in enumerate(entries)], "the list")


def read_listed(survey: Survey, reader: Reader | None) -> Catalog:
    """Take the images of a list or table in the order of its rows, and keep the table's columns with them."""
    options = _table_options(reader)
    notes: list[str] = []
    table = _table(survey, options, notes)
    numbers = array("q")  # a list may have millions of rows
    entries = []
    for number, entry in _entries(survey, table, options, notes):
        numbers.append(number)
        entries.append(entry)
    locator = locator_for(survey, survey.root, entries, "test", options.image_dir)
    images = FilePaths()
    kept = array("q")
    problems = []
    for number, entry in zip(numbers, entries, strict=True):
        if not entry:
            problems.append(f"{survey.root} row {number}: no image is named")
            continue
        try:
            images.append(_find(locator, entry))
        except AmbiguousNameError as error:
            problems.append(f"{survey.root} row {number}: {error}")
            continue
        kept.append(number)
    catalog = _catalog(images, str(survey.root), kept, problems, notes)
    if table is not None:
        catalog.splits["predict"] = replace(catalog.splits["predict"], columns=_columns(survey, table, kept))
    return catalog


def _entries(survey: Survey, table: Table | None, options: LabelTable, notes: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each row's number, and the image that it names."""
    if table is not None:
        return ((number, cells[table.image]) for number, cells in table.grid.rows())
    text = read_label_text(survey.root, notes, options.encoding, "LabelTable")
    return ((number, line.strip('"')) for number, line in filled_lines(text))


def _catalog(
    images: Sized, origin: str, rows: Sequence[int] = (), problems: Sequence[str] = (), notes: Sequence[str] = ()
) -> Catalog:
    if not len(images):
        raise LPLError(f"Found no images in {origin}. {listing(problems, 3, '; ')}".strip())
    labels = Labels(np.zeros(0, dtype=np.int64), np.zeros(len(images) + 1, dtype=np.int64), 0)
    splits = {"predict": Split.whole(images, labels, origin, rows)}
    return Catalog("unlabelled images", "multi_label", [], splits, list(problems), list(notes))


def _columns(survey: Survey, table: Table, numbers: Sequence[int]) -> "DataFrame":
    """A DataFrame keeps its types and its index. A file's cells stay text."""
    from pandas import DataFrame

    if isinstance(survey, FrameSurvey):
        return survey.frame.iloc[[number - 1 for number in numbers]]
    wanted = set(numbers)
    return DataFrame([cells for number, cells in table.grid.rows() if number in wanted], columns=table.grid.names)


def _table_options(reader: Reader | None) -> LabelTable:
    if isinstance(reader, LabelTable):
        return reader
    if isinstance(reader, PathLists):
        return LabelTable(image_dir=reader.image_dir, encoding=reader.encoding)
    return LabelTable()


def _find(locator: Locator, entry: str) -> str:
    path, exists = locator.find_directly(entry)
    if exists:
        return path
    if os.path.isfile(entry):  # from the working folder, as `find . > list` writes them
        return entry
    return locator.find(entry)[0]


def _table(survey: Survey, options: LabelTable, notes: list[str]) -> Table | None:
    """Return None for a plain list."""
    path = survey.root
    is_text = not isinstance(survey, FrameSurvey) and path.suffix.lower() not in BINARY_SUFFIXES
    if is_text and _is_plain_list(path, options.encoding):
        return None
    table_notes: list[str] = []
    tables = open_tables(survey, path, options, table_notes)
    if not tables:
        if is_text:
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
