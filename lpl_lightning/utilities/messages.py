"""Telling the user something: a result, a notice or a warning. Of several processes, only the first speaks."""

import codecs
import io
import logging
import math
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

TextTable = list[list[str]]
"""A header, and the rows below it."""

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK", "OMPI_COMM_WORLD_RANK")
_SPELL_OUT = "lpl_lightning.spell_out"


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
    table = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in table]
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
