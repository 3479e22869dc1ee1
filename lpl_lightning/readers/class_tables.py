"""Small tables with a row for each class: a prior, a taxonomy, and new names."""

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence, Set
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import Taxonomy, column_key, is_frame, plain_name, respelled
from lpl_lightning.readers.drawings import number_in
from lpl_lightning.readers.tables.containers import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.readers.tables.delimited import DELIMITERS, records
from lpl_lightning.readers.tables.grid import Row, frame_grid
from lpl_lightning.readers.tables.published import RANKS
from lpl_lightning.readers.text import filled_lines, parse_json, read_label_text
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing, naming_missing_packages

_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "-")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’ \u00a0\u202f])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_FREQUENCY_NAMES = ("frequency", "freq", "prior", "count", "counts", "share", "proportion", "percent", "abundance", "n")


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
    if not rows:
        raise LPLError(f"{path} is empty. Give each class to rename a row: the old name, and the new one or a blank.")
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


def read_prior_table(path: files.Location, class_names: Sequence[str]) -> list[float]:
    """Return the frequency of each class, from CSV, TSV, a workbook's first sheet, or a JSON object."""
    text = text_of_table(path, "The prior must be balanced, training, or a table of class and frequency.")
    if str(path).lower().endswith(".json"):
        entries = parse_json(text, path)
        if not isinstance(entries, dict):
            raise LPLError(f'{path} must hold one object of classes and frequencies, such as {{"cat": 3, "dog": 1}}.')
        return in_class_order(entries.items(), class_names, path)
    return in_class_order(_entries(text, class_names, path), class_names, path)


def in_class_order(entries: Iterable[tuple[str, object]], class_names: Sequence[str], origin: object) -> list[float]:
    """Check that the (class, frequency) pairs name every class once, and return the frequencies."""
    pairs = list(entries)
    names = respelled([str(name) for name, _ in pairs], class_names)
    known = set(class_names)
    unknown = [name for name in names if name not in known]
    if unknown:
        raise LPLError(
            f"{origin} names {listing(map(repr, unknown), 5)}, which the model does not have. "
            f"Its classes are {listing(map(repr, class_names), 5)}."
        )
    frequencies: dict[str, float] = {}
    for name, (_, value) in zip(names, pairs, strict=True):
        if name in frequencies:
            raise LPLError(f"{origin} lists {name!r} twice. Keep one entry.")
        frequency = _number(str(value))
        if frequency is None or frequency < 0:
            raise LPLError(f"{origin} gives {name!r} the frequency {value!r}. It must be a number of at least 0.")
        frequencies[name] = frequency
    missing = [name for name in class_names if name not in frequencies]
    if missing:
        raise LPLError(f"{origin} lacks {listing(map(repr, missing), 5)}. List every class; 0 rules one out.")
    if not any(frequencies.values()):
        raise LPLError(f"{origin} gives every class the frequency 0. At least one must occur.")
    return [frequencies[name] for name in class_names]


def _entries(text: str, class_names: Sequence[str], origin: object) -> list[tuple[str, str]]:
    """Pass over titles, the header and other columns."""
    known = set(map(plain_name, class_names))
    rows, names = rows_about(known, text, origin)
    header: list[str] = []
    while rows and not _is_an_entry(rows[0][1], known):
        header = rows.pop(0)[1]
    if not rows:
        return []
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    values = _frequency_column(columns, names, header, origin)
    for number, cells in rows:
        if not cells[names] or not cells[values]:
            raise LPLError(
                f"{origin} row {number} must have a class and its frequency, not {list(filter(None, cells))}."
            )
    return list(zip(columns[names], _without_thousands(columns[values], origin), strict=True))


def _is_an_entry(cells: list[str], known: set[str]) -> bool:
    filled = list(filter(None, cells))
    return not known.isdisjoint(map(plain_name, filled)) or (len(filled) > 1 and any(map(_is_a_number, filled)))


def _frequency_column(columns: list[tuple[str, ...]], names: int, header: list[str], origin: object) -> int:
    """Return the only column with numbers or, of several, the one with a usual name."""
    others = [column for column in range(len(columns)) if column != names]
    numeric = [column for column in others if any(map(_is_a_number, columns[column]))]
    if len(numeric) < 2:
        return (numeric or others)[0]
    keys = list(map(column_key, header))
    named = [column for name in _FREQUENCY_NAMES for column in numeric if keys[column : column + 1] == [name]]
    if named and not _runs_on(columns, header, named[0]):
        return named[0]
    raise LPLError(
        f"{origin} has numbers in several columns.\nPut 'frequency' above the right one, and quotes around a number "
        "that has a comma."
    )


def _runs_on(columns: list[tuple[str, ...]], header: list[str], column: int) -> bool:
    """Tell whether an unquoted comma may have cut a number in two, and pushed its end into the next column."""
    if column + 1 == len(columns):
        return False
    following = columns[column + 1]
    if not header[-1] and any(columns[-1]):  # some row is longer than the header
        return True
    return not all(map(_is_a_number, following)) and any(re.fullmatch(r"\d{3}(\.\d+)?", cell) for cell in following)


def _without_thousands(values: Sequence[str], origin: object) -> list[str]:
    """1,200 and 1.200 may be a thousand times what they seem. The other numbers have to show the decimal mark."""
    doubtful = list(filter(_MAYBE_THOUSANDS.fullmatch, values))
    clear = [value for value in values if not _MAYBE_THOUSANDS.fullmatch(value)]
    marks = {mark for value in clear for mark in ".," if mark in _ungrouped(value)}
    marks |= {",."[".,".index(mark)] for value in clear for mark in ".," if value.count(mark) > 1}
    if not doubtful or (not clear and len({value[-4] for value in doubtful}) == 1):
        return list(map(_ungrouped, values))
    if len(marks) != 1:
        raise LPLError(f"{origin}: {doubtful[0]} can be read in two ways. Write it without a thousands separator.")
    separator = "," if marks == {"."} else "."
    return [value.replace(separator, "") if value in doubtful else _ungrouped(value) for value in values]


def _ungrouped(text: str) -> str:
    """Drop what can only be a thousands separator."""
    grouped = _IN_THOUSANDS.fullmatch(text)
    return text.replace(grouped[1], "") if grouped and not _MAYBE_THOUSANDS.fullmatch(text) else text


def _is_a_number(text: str) -> bool:
    return _number(text) is not None


def _number(text: str) -> float | None:
    """Read a count, a share or a percentage, with a decimal point or comma."""
    value = number_in(_ungrouped(text).removesuffix("%"))
    if value is None or not math.isfinite(value):
        return None
    return value / 100 if text.endswith("%") else value
