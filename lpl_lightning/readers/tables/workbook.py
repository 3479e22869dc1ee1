"""Excel workbooks (``.xlsx``)."""

import io
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.readers.tables.grid import as_cell
from lpl_lightning.readers.text import read_bytes
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, first_line
from lpl_lightning.utilities.messages import quietly

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


def sheets_as_csv(path: Path) -> dict[str, str]:
    """Return each visible sheet as CSV text with a line for each row. Formulas give their stored results.

    openpyxl parses with defusedxml, which refuses XML entities.
    """
    import openpyxl

    file = io.BytesIO(read_bytes(path))
    try:
        _check_unpacked_size(path, file)
        # It warns of styles and extensions, which do not matter here.
        with quietly(), closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            return {sheet.title: _as_csv(path, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except LPLError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        reason = first_line(error.__cause__ or error)
        raise LPLError(f"{path} is not a readable workbook ({reason}). Save it again, or as CSV.") from error


def _check_unpacked_size(path: Path, file: io.BytesIO) -> None:
    """The declared sizes are binding: zipfile stops reading a member there."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limit = min(limits.MAX_WORKBOOK_BYTES, limits.MAX_FILE_BYTES)
    if size > limit:
        raise LPLError(f"{path} unpacks to {size:,} bytes, over the limit of {limit:,}. Save the labels as CSV.")


def _as_csv(path: Path, sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows: list[list[str]] = []
    num_cells = 0
    num_characters = 0
    for values in sheet.iter_rows(values_only=True):
        num_cells += len(values)
        limits.check(path, cells=num_cells, rows=len(rows) + 1)
        cells = [" ".join(as_cell(value).splitlines()) for value in values]
        num_characters += sum(map(len, cells))
        if num_characters > limits.MAX_WORKBOOK_BYTES:  # many cells can share one stored text
            raise LPLError(f"{path} has more text than the limit of {limits.MAX_WORKBOOK_BYTES:,} characters.")
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    width = max(map(len, rows), default=0)
    limits.check(path, cells=width * len(rows))
    return files.csv_text((cells + [""] * (width - len(cells)) for cells in rows), lineterminator="\n")
