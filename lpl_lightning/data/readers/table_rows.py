"""A CSV or TSV file's delimiter, header and rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.text import lines_of
from lpl_lightning.errors import LPLError, listing

# Usual column names, the likeliest first, without case, spaces or punctuation.
IMAGE_COLUMNS = (
    *("imagepath", "imgpath", "filepath", "path", "filename", "imagefile", "imagefilename", "imagename", "imgname"),
    *("image", "img", "file", "fname", "photo", "picture", "images", "imageid", "imgid", "imageindex", "id"),
)
PLURAL_LABEL_COLUMNS = ("labels", "tags", "classes", "categories", "targets", "findinglabels", "attributeids")
LABEL_COLUMNS = (
    *("label", "labelname", "classname", "class", "category", "categoryname", *PLURAL_LABEL_COLUMNS),
    *("target", "tag", "species", "breed", "diagnosis", "labelid", "classid", "categoryid"),
)
SPLIT_COLUMNS = ("split", "subset", "set", "partition", "dataset", "phase", "usage", "isvalid")

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50


def column_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Header:
    """The column names, and the line after which the data begins."""

    names: list[str]
    delimiter: str
    line: int

    def find(self, path: Path, wanted: str | None, usual: Sequence[str]) -> int | None:
        """Return the column that the user named, or else the one with the likeliest usual name."""
        if wanted is not None and self.names.count(wanted) == 1:
            return self.names.index(wanted)
        keys = [column_key(name) for name in self.names]
        for key in usual if wanted is None else [column_key(wanted)]:
            if keys.count(key) > 1:
                raise LPLError(f"{path} has two columns named {self.names[keys.index(key)]!r}. Rename one.")
            if key in keys:
                return keys.index(key)
        if wanted is not None:
            raise LPLError(f"{path} has no column {wanted!r}. Its columns are {listing(map(repr, self.names))}.")
        return None


def find_header(text: str, image_column: str | None = None, delimiter: str | None = None) -> Header | None:
    """Find the header below any title rows: the last row above the data that names an image column."""
    wanted = IMAGE_COLUMNS if image_column is None else (column_key(image_column),)
    lines = list(islice(lines_of(text), _HEADER_WITHIN))
    above: list[Header] = []
    for number, line in enumerate(lines, 1):
        readings = [Header(_cells(line, mark), mark, number) for mark in delimiter or _DELIMITERS]
        readings.sort(key=lambda reading: -sum(map(bool, reading.names)))
        wide = [reading for reading in readings if sum(map(bool, reading.names)) > 1]
        for reading in readings:
            if any(column_key(name) in wanted for name in reading.names) and (reading in wide or not wide):
                return reading
        for reading in wide:
            files = [place for place, cell in enumerate(reading.names) if is_image_name(cell)]
            if files and image_column is None:
                return _header_for_data(reading, files[0], above)
        above = wide or above
    return None


def _header_for_data(first_row: Header, image: int, above: list[Header]) -> Header | None:
    """The columns have no usual names, or no names at all, but one of them holds image files."""
    for header in above:
        if header.delimiter == first_row.delimiter and len(header.names) == len(first_row.names):
            names = ["image" if place == image else name for place, name in enumerate(header.names)]
            return Header(names, header.delimiter, header.line)
    if len(first_row.names) != 2:
        return None
    return Header(["image", "label"] if image == 0 else ["label", "image"], first_row.delimiter, first_row.line - 1)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def data_rows(path: Path, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row that is not empty."""
    lines = islice(lines_of(text), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width, row = len(header.names), header.line + 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if len(cells) != width:
                if any(cells[width:]):
                    raise LPLError(
                        f"{path} row {row} has {len(cells)} cells, but the header has {width}. "
                        f"Put quotes around cells that hold {header.delimiter!r}."
                    )
                cells = (cells + [""] * width)[:width]
            if any(cells) and cells != header.names:
                yield row, cells
            row = header.line + reader.line_num + 1
    except csv.Error as error:
        raise LPLError(f"{path} row {row} is not valid CSV ({error}). Check its quotes.") from error
