"""Reading a table of classes and their frequencies."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from lpl_lightning.data import limits
from lpl_lightning.data.class_names import column_key, plain_name, respelled
from lpl_lightning.data.info import DataInfo
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, listing

Prior = str | os.PathLike[str] | Mapping[str, float]

_DELIMITERS = "\t;,|"
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’ \u00a0\u202f])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_FREQUENCY_NAMES = ("frequency", "freq", "prior", "count", "counts", "share", "proportion", "percent", "abundance", "n")
_Row = tuple[int, list[str]]


def shares_of(prior: Prior, info: DataInfo | None) -> Tensor:
    """Return each class's share under ``"balanced"``, ``"training"``, a table's path, or frequencies by class name."""
    if info is None:
        raise LPLError("A prior needs a trained model. Fit it, or use load_from_checkpoint, first.")
    if info.task == "multi_label":
        raise LPLError(
            "A prior is for single-label models, whose classes exclude each other. "
            "For more or fewer labels per image, give lpl predict a --threshold."
        )
    frequencies = torch.tensor(_frequencies(prior, info), dtype=torch.float64)
    return frequencies / frequencies.sum()


def _frequencies(prior: Prior, info: DataInfo) -> list[float]:
    if isinstance(prior, Mapping):
        return in_class_order(prior.items(), info.class_names, "The prior")
    if not isinstance(prior, str | os.PathLike):
        raise LPLError(f"The prior must be 'balanced', 'training', a file or a dict, not a {type(prior).__name__}.")
    if prior == "balanced":
        return [1.0] * len(info.class_names)
    if prior == "training":
        return training_prior(info.class_counts).tolist()
    return read_prior_table(prior, info.class_names)


def read_prior_table(path: files.Location, class_names: Sequence[str]) -> list[float]:
    """Return the frequency of each class, from CSV, TSV, a workbook's first sheet, or a JSON object."""
    from lpl_lightning.readers.tables.workbook import text_of_table
    from lpl_lightning.readers.text import parse_json

    location = files.expand(path)
    if not files.is_file(location):
        raise LPLError(f"The prior must be balanced, training, or a table of class and frequency. {path} is no file.")
    text = text_of_table(location)
    if location.lower().endswith(".json"):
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
    """Cut the text by the delimiter that finds most classes, and pass over titles, the header and other columns."""
    known = set(map(plain_name, class_names))

    def classes_found(rows: list[_Row]) -> int:
        return sum(len(cells) > 1 and not known.isdisjoint(map(plain_name, cells)) for _, cells in rows)

    cuts = [_rows(text, delimiter) for delimiter in _DELIMITERS]
    cuts.append([(number, line.strip().rsplit(None, 1)) for number, line in enumerate(io.StringIO(text), 1)])
    rows = [row for row in max(cuts, key=classes_found) if any(row[1])]
    width = max([2, *(len(cells) for _, cells in rows)])
    limits.check_cells(width * len(rows), origin)
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    header: list[str] = []
    while rows and not _is_an_entry(rows[0][1], known):
        header = rows.pop(0)[1]
    if not rows:
        return []
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    names = max(range(width), key=lambda column: len(known.intersection(map(plain_name, columns[column]))))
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


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Return each line's number and cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []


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
    digits = _ungrouped(text).removesuffix("%").replace(",", ".").replace("\u2212", "-")
    try:
        value = float(digits)
    except ValueError:
        return None
    if not math.isfinite(value):
        return None
    return value / 100 if text.endswith("%") else value
