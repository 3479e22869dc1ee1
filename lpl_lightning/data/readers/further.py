"""Reading further data, to test or predict on, with the reader that was set up for the training data."""

import copy
from collections.abc import Callable
from pathlib import Path

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.readers.base import Reader, files_in
from lpl_lightning.data.readers.coco import COCO
from lpl_lightning.data.readers.inaturalist import INaturalist
from lpl_lightning.data.readers.lists import PathLists
from lpl_lightning.data.readers.table import LabelTable
from lpl_lightning.data.readers.table_rows import column_key, find_header
from lpl_lightning.data.readers.text import peek_text, read_text
from lpl_lightning.data.readers.voc import VOC
from lpl_lightning.errors import LPLError, listing


def read_further(root: str | Path, reader: Reader | None, read: Callable[[Reader | None], Catalog]) -> Catalog:
    """Call ``read`` with those of the reader's options that fit ``root``, or with None if it has another layout.

    The options may come from a checkpoint, and describe files that were saved in another way. The catalog's notes name
    those that were left out.
    """
    path = Path(root).expanduser()
    try:
        if reader is None or not path.exists() or (fitted := _fitted(reader, path)) is None:
            return read(None)
        catalog = _from_the_nearest_images(fitted, read)
    except OSError as error:
        raise LPLError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    if unused := [name for name, value in vars(reader).items() if value is not None and vars(fitted)[name] is None]:
        catalog.notes.append(f"Read {path} without the reader's {listing(unused)}, which it does not need or fit.")
    return catalog


def _fitted(reader: Reader, path: Path) -> Reader | None:
    reader = copy.copy(reader)
    if isinstance(reader, VOC | COCO):
        reader.train_ids = None
    if isinstance(reader, COCO) and reader.year and not any(path.glob(f"annotations/*{reader.year}.json")):
        reader.year = None
    if isinstance(reader, LabelTable | PathLists):
        suffixes = [".csv", ".tsv"] * isinstance(reader, LabelTable)
        files = files_in(path, *suffixes, *[".txt"] * (path.is_file() or not suffixes))
        if reader.encoding and all(map(_is_unicode, files)):
            reader.encoding = None
        if isinstance(reader, LabelTable):
            _fit_columns(reader, [peek_text(file, reader.encoding) for file in files])
            if path.suffix.lower() == ".txt" and PathLists().recognises(path) and not reader.delimiter:
                return None
    return reader if reader.recognises(path) else None


def _is_unicode(path: Path) -> bool:
    try:
        read_text(path)
    except LPLError:
        return False
    return True


def _fit_columns(reader: LabelTable, texts: list[str]) -> None:
    def columns(image_column: str | None, delimiter: str | None) -> set[str]:
        headers = filter(None, (find_header(text, image_column, delimiter) for text in texts))
        return {column_key(name) for header in headers for name in header.names}

    choices = [(column, mark) for column in (reader.image_column, None) for mark in (reader.delimiter, None)]
    reader.image_column, reader.delimiter = next((choice for choice in choices if columns(*choice)), choices[0])
    present = columns(reader.image_column, reader.delimiter)
    if reader.label_column and column_key(reader.label_column) not in present:
        reader.label_column = None
    if reader.split_column and column_key(reader.split_column) not in {*present, "none"}:
        reader.split_column = None


def _from_the_nearest_images(reader: Reader, read: Callable[[Reader | None], Catalog]) -> Catalog:
    """Images beside the labels win over ``image_dir``, whose training images may have the same names."""
    if isinstance(reader, LabelTable | PathLists | INaturalist) and (image_dir := reader.image_dir) is not None:
        reader.image_dir = None
        catalog = read(reader)
        if any(Path(split.name(n)).is_file() for split in catalog.splits.values() for n in range(min(len(split), 50))):
            return catalog
        reader.image_dir = image_dir
    return read(reader)
