"""Telling the user something: a result, a notice, a warning or an error, and the words that they share.

Of several processes, only the first speaks.
"""

import codecs
import io
import logging
import math
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher
from itertools import islice
from typing import Any

_PACKAGE_OF_MODULE = {"sklearn": "scikit-learn", "jsonargparse": "jsonargparse[signatures]"}
_LEAST_LIKENESS = 0.65
_LEAST_LIKENESS_ELSEWHERE = 0.85
TextTable = list[list[str]]
"""A header, and the rows below it."""

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK", "OMPI_COMM_WORLD_RANK")
_SPELL_OUT = "lpl_lightning.spell_out"


class LPLError(ValueError):
    """Bad input. The message names the cause and the cure; the command line prints it without a traceback."""

    __module__ = "lpl_lightning.errors"  # as pickles and tracebacks have it


class MissingPackageError(LPLError, ModuleNotFoundError):
    """A part needs a package that an installation without dependencies lacks."""


@contextmanager
def naming_missing_packages() -> Iterator[None]:
    """Turn a failed import into an error that says what to install. It also serves as a decorator."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if module in ("", "lpl_lightning"):
            raise
        package = _PACKAGE_OF_MODULE.get(module, module.replace("_", "-"))
        raise MissingPackageError(f"This needs the package {package}: pip install '{package}'") from None


def check_range(
    name: str, value: float | None, low: float = 0, high: float = math.inf, *, open_low: bool = False
) -> None:
    """Refuse a number that is not finite or lies outside ``[low, high]``. None stands for a default."""
    inside = value is None or (math.isfinite(value) and low <= value <= high)
    if not inside or (open_low and value == low):
        wanted = f"above {low}" if open_low else f"at least {low}"
        if high != math.inf:
            wanted += f" and at most {high}"
        raise LPLError(f"{name} must be {wanted}, not {value}.")


def check_choice(name: str, value: object, *choices: object) -> None:
    """Refuse a value that is not among ``choices``."""
    if value not in choices:
        raise LPLError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")


def listing(items: Iterable[object], most: int = 10, separator: str = ", ") -> str:
    """Join the first few items for a message, and count the rest."""
    remaining = iter(items)
    shown = separator.join(str(item) for item in islice(remaining, most))
    rest = sum(1 for _ in remaining)
    return f"{shown} and {rest} more" if rest else shown


def first_line(error: BaseException) -> str:
    """Shorten another library's error so that it fits inside one of our messages."""
    lines = str(error).strip().splitlines()
    if not lines:
        return type(error).__name__
    return lines[0][:200]


def nearest(typed: str, names: Iterable[str]) -> str | None:
    """Return the most similar name, if any is similar. In a dotted name the last part counts most.

    >>> nearest("--epochs", ["--trainer.max_steps", "--trainer.max_epochs"])
    '--trainer.max_epochs'
    """
    alike = (name for name in names if _is_alike(typed, name))
    end = _last_part(typed)
    return max(alike, key=lambda name: _likeness(end, _last_part(name)) + _likeness(typed, name), default=None)


def did_you_mean(typed: str, names: Iterable[str], otherwise: str) -> str:
    """Return the sentence that suggests the nearest name, or ``otherwise``."""
    name = nearest(typed, names)
    return otherwise if name is None else f"Did you mean {name}?"


def _is_alike(typed: str, name: str) -> bool:
    typed_end = _last_part(typed)
    name_end = _last_part(name)
    if len(typed_end) > 2 and name_end.startswith(typed_end):
        return True
    typed_owner = typed.rpartition(".")[0]
    is_elsewhere = typed_owner not in ("", name.rpartition(".")[0])
    least = _LEAST_LIKENESS_ELSEWHERE if is_elsewhere else _LEAST_LIKENESS
    return _likeness(typed_end, name_end) >= least


def _last_part(name: str) -> str:
    return name.lstrip("-").rpartition(".")[2]


def _likeness(first: str, second: str) -> float:
    return SequenceMatcher(None, first.lower(), second.lower()).ratio()


def no_such_option(flag: str, known: Iterable[str], otherwise: str) -> str:
    return f"There is no option {flag}. {did_you_mean(flag, known, otherwise)}"


def is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def show(*lines: str) -> None:
    """Print a result on standard output, in whatever encoding that has."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if lines and is_first_process():
        print("\n".join(lines).encode(encoding, _SPELL_OUT).decode(encoding), flush=True)


def inform(*notices: str) -> None:
    """Say what is being done or assumed. It goes to Lightning's log, and is silenced with that."""
    from lightning.pytorch.utilities import rank_zero_info  # lpl inspect does not wait for this import

    for notice in notices:
        rank_zero_info(notice)


def warn(*messages: str) -> None:
    """Give a Python warning for each message."""
    for message in messages if is_first_process() else ():
        warnings.warn(message, stacklevel=2)


@contextmanager
def quietly(*, keep_warnings: bool = False) -> Iterator[None]:
    """Hide our notices and warnings, and those of other libraries."""
    disabled = logging.root.manager.disable
    logging.disable(logging.INFO if keep_warnings else logging.WARNING)
    try:
        with warnings.catch_warnings(action=None if keep_warnings else "ignore"):
            yield
    finally:
        logging.disable(disabled)


def aligned(table: TextTable, *, text_columns: int = 1) -> str:
    """Lay out a table, with control characters spelt out. The columns after the first ``text_columns`` are numbers."""
    table = [list(map(printable, row)) for row in table]
    widths = column_widths(table)
    pads = [str.ljust if column < text_columns else str.rjust for column in range(len(widths))]
    lines = ("  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in table)
    return "\n".join(map(str.rstrip, lines))


def column_widths(table: TextTable) -> list[int]:
    return [max(map(len, column)) for column in zip(*table, strict=True)]


def without_empty_columns(table: TextTable) -> TextTable:
    columns = [column for column in zip(*table, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def never_fail_on_encoding() -> None:
    """Make the standard streams spell out what their encoding lacks. Windows' code page for a pipe has no λ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if name.startswith("GREEK SMALL LETTER"):
        spelt = name.split()[-1].lower()
    elif name.startswith("GREEK CAPITAL LETTER"):
        spelt = name.split()[-1].title()
    else:
        spelt = character.encode("ascii", "backslashreplace").decode()
    return spelt, error.start + 1


codecs.register_error(_SPELL_OUT, _spell_out)


def percent(fraction: float | None) -> str:
    return "" if fraction is None or math.isnan(fraction) else f"{100 * fraction:.1f}"


@contextmanager
def explaining(kinds: type[Exception] | tuple[type[Exception], ...], problem: str, cure: str = "") -> Iterator[None]:
    """Turn another library's error of these kinds into ours: the problem, that library's reason, and the cure."""
    try:
        yield
    except LPLError:
        raise
    except kinds as error:
        reason = f"it lacks the key {error}" if isinstance(error, KeyError) else first_line(error.__cause__ or error)
        raise LPLError(f"{problem} ({reason}). {cure}".strip()) from error


def printable(value: Any) -> Any:
    """Spell out control characters, and those that turn the direction of text. Joiners and spaces belong to names."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(letter if _belongs_to_text(letter) else repr(letter)[1:-1] for letter in value)


def _belongs_to_text(letter: str) -> bool:
    joiners = "\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"
    return letter.isprintable() or letter in joiners or unicodedata.category(letter) == "Zs"
