"""Remembering which image files have been decoded, so that a later run checks only the new and changed ones."""

import hashlib
import os
import time
from array import array
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import PIL

from lpl_lightning.data.download import cache_dir
from lpl_lightning.data.images import Intensity
from lpl_lightning.errors import LPLError
from lpl_lightning.files import atomic_write
from lpl_lightning.version import __version__

# Some file systems keep times in steps of two seconds, so a younger file could change again without a trace.
_SETTLED_SECONDS = 2


def fingerprint(path: str, intensity: Intensity | None = None) -> int | None:
    """Return a number that changes with the file and with the decoder, or None for a missing or very young file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if time.time() - max(status.st_mtime, status.st_ctime) < _SETTLED_SECONDS:
        return None
    state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _hashed(os.path.abspath(path), state, PIL.__version__, __version__, intensity)


def _hashed(*values: object) -> int:
    digest = hashlib.blake2b(ascii(values).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big")


class ReadableFiles:
    """The fingerprints of those among ``paths`` that decoded before, in a cache file named after the first path.

    A cache that is missing, damaged or cannot be written costs only time.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._most = 2 * len(paths)
        self._file: Path | None = None
        self._newest_first = array("Q")
        with suppress(OSError, ValueError, IndexError, RuntimeError):  # the last: there is no home folder
            self._file = cache_dir() / "readable" / f"{_hashed(os.path.abspath(paths[0])):016x}"
            self._newest_first.frombytes(self._file.read_bytes())
        self._known = set(self._newest_first)

    def __contains__(self, mark: int | None) -> bool:
        return mark in self._known

    def remember(self, marks: Sequence[int]) -> None:
        """Store these fingerprints for later runs. The oldest are dropped, since changed files leave theirs behind."""
        if not marks or self._file is None:
            return
        kept = array("Q", marks) + self._newest_first
        with suppress(OSError, LPLError), atomic_write(self._file) as file:
            file.write(kept[: self._most].tobytes())
