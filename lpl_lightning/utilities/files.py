"""Files on the local disk or at any fsspec URL, written so that a crash or a full disk never leaves half of one.

``pathlib`` turns ``s3://bucket`` into the local folder ``s3:/bucket``, so a URL stays a string and goes through the
functions here.
"""

import csv
import glob
import hashlib
import http.client
import io
import itertools
import json
import os
import posixpath
import re
import shutil
import tempfile
import urllib.request
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from lpl_lightning.utilities.messages import LPLError, explaining, first_line, inform

Location = str | os.PathLike[str]
"""A local path, or a URL such as ``s3://bucket/run``."""
_Record = TypeVar("_Record")
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
_COLLAPSED_URL = re.compile(r"(\w\w+):[/\\]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def is_url(path: Location) -> bool:
    return _URL.match(os.fspath(path)) is not None


def expand(path: Location) -> str:
    """Return the location as text. A local one has ``~`` expanded and loses its ``file://``."""
    text = os.fspath(path).removeprefix("file://").removeprefix("local://")
    if not is_url(text):
        return str(Path(text).expanduser())
    protocol, _, rest = text.partition("://")
    return f"{protocol}://{rest.rstrip('/')}"


def join(folder: Location, *names: str) -> str:
    if is_url(folder):
        return posixpath.join(os.fspath(folder), *names)
    return str(Path(folder, *names))


def parent(path: Location) -> str:
    if not is_url(path):
        return str(Path(path).parent)
    protocol, _, rest = os.fspath(path).partition("://")
    return f"{protocol}://{posixpath.dirname(rest.rstrip('/'))}"


def name_of(path: Location) -> str:
    """Return the last part of the location. That of ``.`` is the working folder's name."""
    if is_url(path):
        return posixpath.basename(os.fspath(path).rstrip("/"))
    return os.path.basename(os.path.abspath(path))


def same_place(first: Location, second: Location) -> bool:
    first_system, first_path = _locate(first)
    second_system, second_path = _locate(second)
    if first_system is None and second_system is None:
        return Path(first_path).resolve() == Path(second_path).resolve()
    return first_system == second_system and first_path == second_path


def exists(path: Location) -> bool:
    system, inner = _locate(path)
    return os.path.exists(inner) if system is None else system.exists(inner)


def is_file(path: Location) -> bool:
    system, inner = _locate(path)
    return os.path.isfile(inner) if system is None else system.isfile(inner)


def is_dir(path: Location) -> bool:
    system, inner = _locate(path)
    return os.path.isdir(inner) if system is None else system.isdir(inner)


def names_in(folder: Location) -> list[str]:
    """Return the sorted names of a folder's entries, or none if there is no such folder."""
    if not is_dir(folder):
        return []
    system, inner = _locate(folder)
    if system is None:
        return sorted(os.listdir(inner))
    return sorted(posixpath.basename(entry.rstrip("/")) for entry in system.ls(inner, detail=False))


def open_binary(path: Location) -> BinaryIO:
    """Open a file for reading."""
    system, inner = _locate(path)
    return open(inner, "rb") if system is None else system.open(inner, "rb")


def read_bytes(path: Location) -> bytes:
    with open_binary(path) as file:
        return file.read()


@contextmanager
def local_copy(path: Location) -> Iterator[Path]:
    """Yield a local path with the file's content: its own, or that of a temporary download."""
    system, inner = _locate(path)
    if system is None:
        yield Path(inner)
        return
    with tempfile.TemporaryDirectory() as folder:
        download = Path(folder, "download")
        system.get_file(inner, str(download))
        yield download


@contextmanager
def atomic_write(path: Location, *, tidy: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of ``path`` once it is complete.

    ``tidy`` then removes what killed writers have left. It is for files that have one writer at a time.
    """
    if is_dir(path) or (not is_url(path) and exists(path) and not is_file(path)):
        raise LPLError(f"Cannot write {path}: it exists and is not a file. Choose another name.")
    system, inner = _locate(path)
    yield from _write_and_rename(Path(inner), tidy) if system is None else _write_and_upload(system, inner)


def check_writable(folder: Location) -> None:
    """Refuse a local folder that files could not be written to, before the work for them is done. Nothing is made."""
    system, inner = _locate(folder)
    if system is not None:
        return
    place = Path(inner).absolute()
    nearest = next(each for each in (place, *place.parents) if os.path.lexists(each))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise LPLError(f"Cannot write to {folder} ({nearest}: {error.strerror}). Name another place.") from error


def write_text(path: Location, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def copy(source: Location, target: Location) -> None:
    with open_binary(source) as original, atomic_write(target) as duplicate:
        shutil.copyfileobj(original, duplicate)


def move(source: Location, target: Location) -> None:
    if is_url(source) or is_url(target):
        copy(source, target)
        remove(source)
    else:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source, target)


def remove(path: Location) -> None:
    system, inner = _locate(path)
    if system is None:
        os.remove(inner)
    else:
        system.rm_file(inner)


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text


def as_csv_cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6f}"
    return as_text_cell(value) if isinstance(value, str) else value


def _locate(path: Location) -> tuple[Any, str]:
    """Return the fsspec file system, or None for the local disk, and the path inside it."""
    text = os.fspath(path)
    if not is_url(text):
        _refuse_collapsed_url(text)
        return None, text
    from fsspec.core import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    with explaining((ImportError, ValueError), f"Cannot open {text}"):
        system, inner = url_to_fs(text)
    if isinstance(system, LocalFileSystem):
        return None, inner
    system.invalidate_cache()  # another process may have written since the last listing
    return system, inner


def _refuse_collapsed_url(text: str) -> None:
    start = _COLLAPSED_URL.match(text)
    if start is None:
        return
    from fsspec import available_protocols

    if start[1] in available_protocols():
        raise LPLError(f"{text} looks like a URL that lost a slash. Give it as a string that starts {start[1]}://.")


def _write_and_rename(target: Path, tidy: bool) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    if tidy:
        for stale in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            stale.unlink(missing_ok=True)


def _write_and_upload(system: Any, target: str) -> Iterator[BinaryIO]:
    """An object store shows a file only once its upload has finished, and has no cheap rename."""
    with tempfile.TemporaryDirectory() as folder:
        complete = Path(folder, "upload")
        with complete.open("w+b") as file:
            yield file
        system.makedirs(posixpath.dirname(target), exist_ok=True)
        system.put_file(str(complete), target)


def cache_dir() -> Path:
    """Return where downloads go: ``lpl_lightning`` under ``$XDG_CACHE_HOME``, or under ``~/.cache``."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lpl_lightning"


def download(urls: Sequence[str], target: Path, checksum: str) -> Path:
    """Fetch the first of ``urls`` that works, unless ``target`` is there. ``checksum`` is ``algorithm:hex``."""
    algorithm, expected = checksum.split(":")
    if target.exists():
        if digest_of(target, algorithm).hexdigest() != expected:
            raise LPLError(f"{target} does not have the published checksum. Remove it, or replace it: {urls[0]}")
        return target
    reason = ""
    for url in urls:
        inform(f"Downloading {url}")
        try:
            with urllib.request.urlopen(url, timeout=60) as response, atomic_write(target) as file:
                shutil.copyfileobj(response, file)
                file.seek(0)
                if hashlib.file_digest(file, algorithm).hexdigest() != expected:  # type: ignore[call-overload]
                    raise OSError("wrong checksum")
            return target
        except (OSError, http.client.HTTPException) as error:
            reason = first_line(error)
    raise LPLError(f"Could not download {urls[0]} ({reason}).\nFetch it by hand and save it as {target}.")


def digest_of(path: Location, algorithm: str = "sha256") -> "hashlib._Hash":
    """Hash a file's content."""
    with open_binary(path) as file:
        return hashlib.file_digest(file, algorithm)  # type: ignore[call-overload]


def first_unused(path_for: Callable[[int], str]) -> str:
    """Return the first of ``path_for(1)``, ``path_for(2)`` and so on that does not exist."""
    return next(path for path in map(path_for, itertools.count(1)) if not exists(path))


def csv_text(rows: Iterable[Iterable[object]], **dialect: Any) -> str:
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def read_record(path: Path, kind: Callable[..., _Record]) -> _Record | None:
    """Return the dataclass that was stored as JSON, or None if the file is missing or damaged."""
    try:
        return kind(**json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        return None


def state_of(path: Location) -> tuple[int, int, int, int]:
    """Return a local file's inode, its size and its two times of change, in nanoseconds."""
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
