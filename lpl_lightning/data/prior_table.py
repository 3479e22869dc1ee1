"""Reading a table of classes and their frequencies."""

import csv
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.data.class_names import plain_name, respelled
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.readers.tables.workbook import WORKBOOK_SUFFIXES, sheets_as_csv
from lpl_lightning.data.readers.text import lines_of, parse_json, read_label_text
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.errors import LPLError, listing

Prior = str | os.PathLike[str] | Mapping[str, float]

_DELIMITERS = "\t;,|"
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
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
    location = files.expand(path)
    if not files.is_file(location):
        raise LPLError(f"The prior must be balanced, training, or a table of class and frequency. {path} is no file.")
    suffix = Path(location).suffix.lower()
    with files.local_copy(location) as local:
        if suffix in WORKBOOK_SUFFIXES:
            text = next(iter(sheets_as_csv(local).values()), "")
        else:
            text = read_label_text(local, [])
    if suffix == ".json":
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
    """Cut the text by the delimiter that finds most classes, and pass over titles and the header."""
    known = set(map(plain_name, class_names))

    def classes_found(rows: list[_Row]) -> int:
        return sum(len(cells) > 1 and not known.isdisjoint(map(plain_name, cells)) for _, cells in rows)

    cuts = [_rows(text, delimiter) for delimiter in _DELIMITERS]
    cuts.append([(number, line.strip().rsplit(None, 1)) for number, line in enumerate(lines_of(text), 1)])
    rows = [row for row in max(cuts, key=classes_found) if row[1]]
    pairs = [cells for _, cells in rows if len(cells) == 2]
    first_are_names = sum(plain_name(first) in known for first, _ in pairs)
    second_are_names = sum(plain_name(second) in known for _, second in pairs)
    order = -1 if second_are_names > first_are_names else 1

    entries: list[tuple[str, str]] = []
    for number, cells in rows:
        name, *rest = cells[::order]
        has_number = any(_number(cell) is not None for cell in rest)
        if not entries and plain_name(name) not in known and not has_number:
            continue
        if len(rest) != 1:
            raise LPLError(f"{origin} row {number} must have two cells, a class and its frequency, not {cells}.")
        entries.append((name, rest[0]))
    _refuse_thousands([value for _, value in entries], origin)
    return entries


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Return each line's number, and those of its cells that are not blank."""
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells if cell.strip()]) for cells in reader]
    except csv.Error:
        return []


def _refuse_thousands(values: list[str], origin: object) -> None:
    """Among whole numbers, 1,200 or 1.200 may be a thousand times what it seems."""
    doubtful = [value for value in values if _MAYBE_THOUSANDS.fullmatch(value)]
    others = [value for value in values if not _MAYBE_THOUSANDS.fullmatch(value)]
    if doubtful and others and all(value.isdecimal() for value in others):
        raise LPLError(f"{origin}: {doubtful[0]} can be read in two ways. Write it without a thousands separator.")


def _number(text: str) -> float | None:
    """Read a count, a share or a percentage, with a decimal point or comma."""
    digits = text.removesuffix("%").replace(",", ".").replace("\u2212", "-")
    try:
        value = float(digits)
    except ValueError:
        return None
    if not math.isfinite(value):
        return None
    return value / 100 if text.endswith("%") else value
