"""Reading a table from each class to its genus, family or other parents."""

import csv
import io
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from pandas import DataFrame

from lpl_lightning.data.catalog import Taxonomy
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.readers.tables.grid import frame_grid
from lpl_lightning.readers.tables.workbook import text_of_table
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, listing
from lpl_lightning.utilities.messages import TextTable

_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "-")


def read_taxonomy(source: files.Location | DataFrame, class_names: Sequence[str]) -> Taxonomy:
    """Read CSV, TSV, a workbook's first sheet or a DataFrame: a header, a column of classes, and a column per rank.

    The columns may come in any order. One that puts no two classes together, such as that of common names, is no rank.
    """
    origin = "The taxonomy" if isinstance(source, DataFrame) else os.fspath(source)
    known = [plain_name(name) for name in class_names]
    rows, column = _likeliest_reading(_readings(source), set(known))
    if column is None:
        raise LPLError(
            f"{origin} has no column with the model's classes, such as {listing(map(repr, class_names), 3)}."
        )
    header, *rows = rows
    if header[column] in known:
        raise LPLError(f"{origin} needs a header that names its columns, such as species,genus,family.")

    ranks = {}
    for place, rank in enumerate(header):
        taxa = _taxa_by_class([(cells[column], cells[place]) for cells in rows], known)
        if rank and place != column and taxa is not None:
            ranks[rank] = taxa
    ranks = {rank: taxa for rank, taxa in ranks.items() if _num_sets(taxa) < len(taxa)}
    if not ranks:
        raise LPLError(f"{origin} puts no two classes under one parent. Give each class one genus, family or the like.")
    return dict(sorted(ranks.items(), key=lambda rank: -_num_sets(rank[1])))


def _readings(source: files.Location | DataFrame) -> list[TextTable]:
    """Return the cells as each usual delimiter cuts them."""
    if isinstance(source, DataFrame):
        grid = frame_grid(Path("taxonomy"), source)
        return [[grid.names, *(cells for _, cells in grid.rows())]]
    location = files.expand(source)
    if not files.is_file(location):
        raise LPLError(f"The taxonomy must be a table of classes and their parents, or 'stored'. {source} is no file.")
    text = text_of_table(location)
    try:
        return [
            list(csv.reader(io.StringIO(text, newline=""), delimiter=mark, skipinitialspace=True)) for mark in ",;\t|"
        ]
    except csv.Error as error:
        raise LPLError(f"{source} cannot be read as a table: {error}.") from error


def _likeliest_reading(readings: list[TextTable], known: set[str]) -> tuple[TextTable, int | None]:
    """Return the reading and its column that name most classes. Titles and blank lines are left out."""
    best: tuple[TextTable, int | None] = ([], None)
    most = 0
    for reading in readings:
        rows = [list(map(plain_name, cells)) for cells in reading]
        rows = [cells for cells in rows if sum(map(bool, cells)) > 1]
        width = len(rows[0]) if rows else 0
        rows = [(cells + [""] * width)[:width] for cells in rows]
        for column, cells in enumerate(zip(*rows, strict=True)):
            found = len(known.intersection(cells))
            if found > most:
                best, most = (rows, column), found
    return best


def _taxa_by_class(pairs: list[tuple[str, str]], known: list[str]) -> list[str | None] | None:
    """Return None for a column that differs between the rows of one class, as a label table's images do."""
    taxa: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for name, written in pairs:
        taxon = spellings.setdefault(unicodedata.normalize("NFKC", written).casefold().rstrip("."), written)
        if taxon.casefold() not in _NO_TAXON and taxa.setdefault(name, taxon) != taxon and name in known:
            return None
    return [taxa.get(name) for name in known]


def _num_sets(taxa: list[str | None]) -> int:
    """Count the sets into which a rank divides the classes. A class without a taxon stands alone."""
    return len(set(taxa) - {None}) + taxa.count(None)
