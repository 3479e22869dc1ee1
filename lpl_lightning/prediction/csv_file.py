"""A CSV that is written as its rows come, can be continued after a kill, and replaces no file without a copy."""

import csv
import glob
import hashlib
import io
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError

_OUR_COLUMNS = {"predictions": b"class_1,probability_1", "counts": b"class,count,low,high"}
_JOB_DIGITS = 12


class GrowingCsv:
    """Rows go to a partial file beside ``output``, which gets its header when the widest row is known.

    Args:
        output: A path or URL. The partial file of a URL is in the local cache.
        job: Stands for all that the rows depend on. Only a partial file of the same job is continued.

    Attributes:
        done: How many rows there are so far.
    """

    def __init__(self, output: str, job: str) -> None:
        self.output = output
        folder = files.cache_dir() / "predictions" if files.is_url(output) else Path(output).parent
        self._partial = folder / f"{files.name_of(output)}.{job[:_JOB_DIGITS]}.partial"
        self.done = 0

    def keep_complete_rows(self, most: int) -> None:
        """Go on after the rows that an earlier run has finished, but keep no more than ``most``."""
        if not self._partial.is_file():
            return
        end = quotes = 0
        with self._partial.open("r+b") as file:
            for line in iter(file.readline, b""):
                quotes += line.count(b'"')  # a quoted cell may hold a line break
                if self.done == most or b"\0" in line:  # a power cut can leave zeros
                    break
                if line.endswith(b"\r\n") and quotes % 2 == 0:
                    self.done += 1
                    end = file.tell()
            file.truncate(end)

    def extend(self, rows: Iterable[Iterable[object]]) -> None:
        self._partial.parent.mkdir(parents=True, exist_ok=True)
        with self._partial.open("a", encoding="utf-8", errors="backslashreplace", newline="") as file:
            writer = csv.writer(file)
            for row in rows:
                writer.writerow(map(files.as_csv_cell, row))
                self.done += 1

    def __iter__(self) -> Iterator[list[str]]:
        """Read the rows so far, an earlier run's too."""
        with self._partial.open(encoding="utf-8", newline="") as source:
            yield from csv.reader(source)

    def finish(self, header_for: Callable[[int], list[str]]) -> str | None:
        """Write ``output`` under the header for the widest row, and return where an earlier file was kept."""
        self.extend([])
        earlier = write_table(self.output, header_for(max(map(len, self), default=0)), self)
        any_job = "[0-9a-f]" * _JOB_DIGITS
        for partial in self._partial.parent.glob(f"{glob.escape(files.name_of(self.output))}.{any_job}.partial"):
            partial.unlink()
        return earlier


def check_replaceable(output: str, flag: str = "--output", kind: str = "predictions") -> None:
    """Refuse a place that cannot be written to, and a file that is not a table of that kind."""
    if files.is_dir(output):
        raise LPLError(f"{flag} {output} is a folder. Name a file, such as {files.join(output, f'{kind}.csv')}.")
    files.check_writable(files.parent(output))
    if not files.is_file(output):
        return
    with files.open_binary(output) as file:
        header = file.readline(2**16)
    if header and _OUR_COLUMNS[kind] not in header.replace(b";", b",").replace(b'"', b""):
        raise LPLError(f"{output} exists and holds something other than {kind}. Name another {flag}.")


def write_table(output: str, header: list[str], rows: Iterable[list[Any]]) -> str | None:
    """Write rows of finished cells. If that replaces a different file, return where a copy of it is kept."""
    stem, suffix = os.path.splitext(output)
    earlier = files.first_unused(lambda number: f"{stem}.previous-{number}{suffix}")
    with files.atomic_write(output, tidy=True) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(files.as_csv_cell, header))
        writer.writerows(row + [""] * (len(header) - len(row)) for row in rows)
        text.detach().seek(0)
        digest = hashlib.file_digest(file, "sha256").digest()  # type: ignore[call-overload]
        if not files.is_file(output) or files.digest_of(output).digest() == digest:
            return None
        files.copy(output, earlier)
    return earlier
