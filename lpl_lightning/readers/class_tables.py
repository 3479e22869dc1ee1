"""Small tables with a row for each class: what all of them share, the taxonomy, and the new names of classes."""

import os
import unicodedata
from collections.abc import Sequence, Set
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import Taxonomy
from lpl_lightning.data.class_names import column_key, plain_name
from lpl_lightning.data.datasets import is_frame
from lpl_lightning.readers.tables.delimited import DELIMITERS, records
from lpl_lightning.readers.tables.exports.ranks import RANKS
from lpl_lightning.readers.tables.grid import Row, frame_grid
from lpl_lightning.readers.tables.workbook import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.readers.text import filled_lines, read_label_text
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, listing, naming_missing_packages

_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "-")


@naming_missing_packages()
def text_of_table(path: files.Location, expected: str) -> str:
    """Return the text of a small table at a path or URL. That of a workbook is its first sheet, as CSV."""
    if not files.is_file(files.expand(path)):
        raise LPLError(f"{expected} {path} is no file.")
    with files.local_copy(files.expand(path)) as local:
        if Path(path).suffix.lower() in WORKBOOK_SUFFIXES:
            return next(iter(sheets_as_csv(local).values()), "")
        return read_label_text(local, [])


def rows_about(known: Set[str], text: str, origin: object) -> tuple[list[Row], int]:
    """Cut the text by the delimiter that finds most classes. Return rows of one width, and the classes' column."""
    cuts = [list(records(text, delimiter, origin)) for delimiter in "\t;,|"]
    cuts.append([(number, line.rsplit(None, 1)) for number, line in filled_lines(text)])
    rows = max(
        cuts, key=lambda rows: sum(len(cells) > 1 and not known.isdisjoint(map(plain_name, cells)) for _, cells in rows)
    )
    width = max([2, *(len(cells) for _, cells in rows)])
    limits.check(origin, cells=width * len(rows))
    rows = [(number, [*map(plain_name, cells), *[""] * (width - len(cells))]) for number, cells in rows]
    return rows, max(range(width), key=lambda column: len(known & {cells[column] for _, cells in rows}))


def read_renames(path: files.Location) -> dict[str, str]:
    """Read a table of old and new class names, with or without a header. A blank new name leaves the class out."""
    text = text_of_table(path, "--data.rename must be a table of old and new class names.")
    cuts = [list(records(text, delimiter, path)) for delimiter in DELIMITERS]
    rows = max(cuts, key=lambda rows: sum(len(cells) == 2 for _, cells in rows))
    renames: dict[str, str] = {}
    for number, (old, *others) in rows:
        new = plain_name(others[0]) if others else None
        if not old or new is None or any(others[1:]):
            raise LPLError(f"{path} row {number} must have two cells: the old name, and the new one or a blank.")
        if renames.setdefault(plain_name(old), new) != new:
            raise LPLError(f"{path} gives {old!r} two new names. Keep one row.")
    return renames


def read_taxonomy(source: Any, class_names: Sequence[str]) -> Taxonomy:
    """Read CSV, TSV, a workbook's first sheet or a DataFrame: a header, a column of classes, and a column per rank.

    The columns may come in any order. One that puts no two classes together, such as that of common names, is no rank,
    and neither is one that says the same of all.
    """
    origin = "The taxonomy" if is_frame(source) else os.fspath(source)
    known = [plain_name(name) for name in class_names]
    if is_frame(source):
        grid = frame_grid(Path("taxonomy"), source)
        text = files.csv_text([grid.names, *(cells for _, cells in grid.rows())], lineterminator="\n")
    else:
        text = text_of_table(source, "The taxonomy must be a table of classes and their parents, or 'stored'.")
    numbered, column = rows_about(set(known), text, origin)
    header, *rows = [cells for _, cells in numbered if sum(map(bool, cells)) > 1] or [[]]
    if set(known).isdisjoint(cells[column] for cells in [*rows, header] if cells):
        raise LPLError(
            f"{origin} has no column with the model's classes, such as {listing(map(repr, class_names), 3)}."
        )
    if header[column] in known:
        raise LPLError(f"{origin} needs a header that names its columns, such as species,genus,family.")
    ranks = {}
    for place, rank in enumerate(header):
        taxa = _taxa_by_class([(cells[column], cells[place]) for cells in rows], known)
        varies = len({cells[place] for cells in rows}) > 1 or column_key(rank) in RANKS
        if rank and place != column and taxa is not None and varies and _num_sets(taxa) < len(taxa):
            ranks[rank] = taxa
    if not ranks:
        raise LPLError(f"{origin} puts no two classes under one parent. Give each class one genus, family or the like.")
    return dict(sorted(ranks.items(), key=lambda rank: -_num_sets(rank[1])))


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
