"""Features on disk: small files that are written whole and never changed, so that runs can share a folder."""

import os
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from lpl_lightning.data.download import cache_dir
from lpl_lightning.errors import LPLError
from lpl_lightning.files import atomic_write

_LOCKS = 64


def feature_folder(given: str | Path | None = None) -> Path:
    """Return the folder that holds the caches of all networks."""
    return cache_dir() / "features" if given is None else Path(given).expanduser()


class FeatureCache:
    """Maps image keys to feature rows, for one network, transform and precision.

    Each file is a zip archive, whose checksums expose damage. A damaged file counts as absent.

    Args:
        folder: Where the files are.
        must_store: Whether a disk that cannot be written to is an error. Otherwise it gets one warning.

    Attributes:
        damaged: How many files were found damaged.
    """

    def __init__(self, folder: Path, *, must_store: bool = True) -> None:
        self.folder = folder
        self.must_store = must_store
        self._has_warned = False
        self.damaged = 0
        self._file_of: dict[str, str] = {}
        self._listed: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        """Take note of the files that have appeared since the last look."""
        try:
            names = {name for name in os.listdir(self.folder) if name.endswith(".npz")}
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self._complain(error)
            return
        for name in sorted(names - self._listed):
            self._listed.add(name)
            arrays = self._load(name, "keys")
            if arrays is not None:
                self._file_of.update(dict.fromkeys(arrays[0].astype(str).tolist(), name))

    def __contains__(self, key: str) -> bool:
        return key in self._file_of

    def read(self, keys: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each of these keys that the cache has, with its features."""
        wanted_in: dict[str, set[str]] = defaultdict(set)
        for key in keys:
            if key in self._file_of:
                wanted_in[self._file_of[key]].add(key)
        for name, wanted in wanted_in.items():
            arrays = self._load(name, "keys", "features")
            if arrays is None:
                for key in wanted:
                    del self._file_of[key]
                continue
            stored_keys, features = arrays
            for key, row in zip(stored_keys.astype(str).tolist(), features, strict=True):
                if key in wanted:
                    yield key, row

    def write(self, keys: Sequence[str], features: np.ndarray) -> None:
        try:
            with atomic_write(self.folder / f"{uuid.uuid4().hex}.npz") as file:
                np.savez(file, keys=np.array(keys, dtype=bytes), features=features)
        except OSError as error:
            self._complain(error)

    @contextmanager
    def claim(self, chunk: int, *, wait: bool) -> Iterator[bool]:
        """Keep other runs from repeating this chunk's work, and yield whether it is ours. A kill frees the claim."""
        lock = FileLock(self.folder / f"{chunk % _LOCKS}.lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=wait)
            claimed = True
        except Timeout:
            claimed = False
        except NotImplementedError:  # a file system without locks: work may be repeated, but nothing goes wrong
            claimed = True
        except OSError as error:
            self._complain(error)
            claimed = True
        try:
            yield claimed
        finally:
            lock.release()

    def _load(self, name: str, *arrays: str) -> list[np.ndarray] | None:
        path = self.folder / name
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return [archive[array] for array in arrays]
        except (FileNotFoundError, PermissionError):
            return None
        except Exception:  # a damaged archive can raise nearly anything
            self.damaged += 1
            with suppress(OSError):
                path.unlink()
            return None

    def _complain(self, error: OSError) -> None:
        problem = f"Cannot keep features in {self.folder.parent} ({error.strerror or error})."
        cure = "name another folder: --model.tuning.cache FOLDER"
        if self.must_store:
            raise LPLError(
                f"{problem} Those stored so far are safe.\nMake room and repeat the command, or {cure}."
            ) from error
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{problem} Going on without; to keep them, {cure}.", stacklevel=2)
