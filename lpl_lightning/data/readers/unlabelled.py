"""Images to predict on: a folder, a list, a table's image column, or one file."""

from pathlib import Path

import numpy as np

from lpl_lightning.data.catalog import Catalog, FilePaths, Split
from lpl_lightning.data.images import is_image_name, walk_files
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.locate import AmbiguousNameError, best_locator
from lpl_lightning.data.readers.table import ENCODING_CURE, LabelTable
from lpl_lightning.data.readers.table_rows import IMAGE_COLUMNS, data_rows, find_header
from lpl_lightning.data.readers.text import filled_lines, read_text
from lpl_lightning.errors import LPLError, listing


def read_unlabelled(root: str | Path, reader: Reader | None = None) -> Catalog:
    """Return a catalog whose one split, ``predict``, keeps the order of the list or sorts the folder.

    A ``LabelTable`` as ``reader`` lends its options to a list or table.
    """
    path = Path(root).expanduser()
    if not path.exists():
        raise LPLError(f"{path} does not exist. Give an image, a folder of images, or a list of them.")
    catalog = Catalog("unlabelled images", "multi_label", [], {})
    rows: list[int] = []
    if path.is_dir() or is_image_name(path.name):
        files = list(walk_files(path)) if path.is_dir() else [str(path)]
        images = FilePaths(filter(is_image_name, files))
        if others := [file for file in files if not is_image_name(file)]:
            catalog.notes.append(f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}.")
    else:
        options = reader if isinstance(reader, LabelTable) else LabelTable()
        entries, images = _entries(path, options), FilePaths()
        names = [name for _, name in entries]
        locator = best_locator(Path(options.image_dir or path.parent).expanduser(), names, ["test"])
        for row, name in entries:
            try:
                found, exists = locator.find(name)
            except AmbiguousNameError as error:
                catalog.problems.append(f"{path} row {row}: {error}")
                continue
            images.append(name if not exists and Path(name).is_file() else found)  # as `find . > list` writes them
            rows.append(row)
    if not images:
        raise LPLError(f"Found no images in {path}. {listing(catalog.problems, 3, '; ')}".strip())
    labels = Labels(np.zeros(0, dtype=np.int64), np.zeros(len(images) + 1, dtype=np.int64), 0)
    catalog.splits["predict"] = Split.whole(images, labels, str(path), rows)
    return catalog


def _entries(path: Path, options: LabelTable) -> list[tuple[int, str]]:
    text = read_text(path, options.encoding, cure=ENCODING_CURE)
    lines = list(filled_lines(text))
    plain = all(is_image_name(line) for _, line in lines[:5]) and path.suffix.lower() not in (".csv", ".tsv")
    header = None if plain else find_header(text, options.image_column, options.delimiter)
    if header is None or (column := header.find(path, options.image_column, IMAGE_COLUMNS)) is None:
        return [(row, line.strip('"')) for row, line in lines]
    return [(row, cells[column]) for row, cells in data_rows(path, text, header)]
