"""Finding the file that a label table means."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lpl_lightning.data.images import is_image_name, visible_entries


def _folded(name: str) -> str:
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


class AmbiguousNameError(Exception):
    """Several files fit one entry."""


class _Folder:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            self.names = set(os.listdir(path))
        except (OSError, ValueError):
            self.names = set()
        self._loose: dict[str, list[str]] | None = None

    def find(self, name: str, *, image: bool) -> str | None:
        if name in (".", "..") or (name in self.names and (not image or is_image_name(name))):
            return name
        if self._loose is None:
            self._loose = {}
            for entry in self.names:
                self._loose.setdefault(_folded(entry), []).append(entry)
                if is_image_name(entry):
                    self._loose.setdefault(_folded(entry.rpartition(".")[0]), []).append(entry)
        matches = self._loose.get(_folded(name), [])
        matches = [match for match in matches if is_image_name(match) == image] or matches
        matches = [match for match in matches if name in (match, match.rpartition(".")[0])] or matches
        if len(matches) > 1:
            raise AmbiguousNameError(f"{name!r} could be {' or '.join(sorted(matches))}")
        return matches[0] if matches else None


class Locator:
    """Resolves entries below one folder, listing each sub-folder once.

    It allows for backslashes, a missing extension, and names that Windows or macOS hold equal (case, composed accents).
    """

    def __init__(self, base: Path) -> None:
        self._folders = {"": _Folder(str(base)), "/": _Folder("/")}

    def find(self, entry: str) -> tuple[str, bool]:
        """Return the entry's path and whether it exists."""
        entry = entry.replace("\\", "/")
        parent, slash, name = entry.rpartition("/")
        folder = self._folder(parent or slash)
        found = folder.find(name, image=True)
        if found is None and slash and entry.startswith("/"):  # some lists start relative paths with a slash
            path, exists = self.find(entry.lstrip("/"))
            if exists:
                return path, True
        return os.path.join(folder.path, found or name).removeprefix("./"), found is not None

    def _folder(self, path: str) -> _Folder:
        if path not in self._folders:
            key = "/" if path.startswith("/") else ""
            folder = self._folders[key]
            for name in filter(None, path.split("/")):
                key += name + "/"
                if key not in self._folders:
                    joined = os.path.join(folder.path, folder.find(name, image=False) or name)
                    self._folders[key] = _Folder(joined + os.sep if name.endswith(":") else joined)
                folder = self._folders[key]
            self._folders[path] = folder
        return self._folders[path]


def best_locator(folder: Path, entries: Sequence[str], hints: Sequence[str] = ()) -> Locator:
    """Find what the entries are relative to: ``folder`` itself or else the sub-folder that has most of a sample.

    Sub-folders whose names contain one of the ``hints`` win a tie, since train and test often reuse file names.
    """
    sample = entries[:: max(1, len(entries) // 50)]

    def hits(locator: Locator) -> int:
        total = 0
        for entry in sample:
            try:
                total += locator.find(entry)[1]
            except AmbiguousNameError:
                total += 1
        return total

    best = Locator(folder)
    if (most := hits(best)) == len(sample):
        return best
    inside = [Path(entry.path) for entry in visible_entries(folder) if entry.is_dir()][:20]
    inside += [child / hint for child in inside for hint in hints if (child / hint).is_dir()]
    for candidate in sorted(inside, key=lambda path: not any(hint.lower() in path.name.lower() for hint in hints)):
        if (found := hits(locator := Locator(candidate))) > most:
            best, most = locator, found
    return best
