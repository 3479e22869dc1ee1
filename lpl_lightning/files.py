"""Writing files so that a crash or a full disk never leaves half of one."""

import glob
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from lpl_lightning.errors import LPLError

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, tidy: bool = False) -> Iterator[BinaryIO]:
    """Yield a file beside ``path`` that takes its place once it is complete and on disk.

    ``tidy`` then removes what killed writers have left. It is for files that have one writer at a time.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        raise LPLError(f"Cannot write {target}: it exists and is not a file. Choose another name.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        for stale in target.parent.glob(f".{glob.escape(target.name)}.*.partial") if tidy else ():
            stale.unlink(missing_ok=True)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text
