"""One look at a folder, shared by the detection and by the readers that can name their label files."""

import os
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from lpl_lightning.data.images import is_image_name, is_visible
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.errors import LPLError

_T = TypeVar("_T")
_LABEL_FILE_DEPTH = 3
_LABEL_FILES_PER_FOLDER = 50  # more files of one type belong to single images
_COMES_IN_PARTS = re.compile(r"(?i).*\.parquet|ecotaxa.*\.tsv")


def folded(name: str) -> str:
    """Make equal the names that Windows or macOS hold equal."""
    if name.isascii():
        return name.lower()
    return unicodedata.normalize("NFC", name).casefold()


def stem_of(name: str) -> str:
    return name.rpartition(".")[0] or name


class Listing:
    """The entries of one folder. A folder that cannot be listed is empty, and has an ``error``."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.files: set[str] = set()
        self.folders: set[str] = set()
        self.error = ""
        try:
            with os.scandir(path) as entries:
                for entry in entries:
                    names = self.folders if _is_folder(entry) else self.files
                    names.add(entry.name)
        except (OSError, ValueError) as error:
            self.error = getattr(error, "strerror", None) or str(error)

    def visible(self) -> list[str]:
        """Return the names of files and folders, sorted. An unreadable folder is an error."""
        if self.error:
            raise LPLError(f"Cannot list the folder {self.path}: {self.error}.")
        return sorted(filter(is_visible, self.files | self.folders))

    def visible_folders(self) -> list[str]:
        return sorted(filter(is_visible, self.folders))


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False


class Survey:
    """What lies below a data path, and what is wanted of it. Each folder is listed once, when it is needed.

    Attributes:
        root: The folder or label file that the user gave.
        folder: That folder, or the one that holds the file.
        task: What the caller expects. It only settles what the files leave open.
        crops: Whether each box is to be an example.
        labelled: False lists the images to predict on, whatever labels they have.
    """

    def __init__(self, root: Path, task: Task | None = None, *, crops: bool = False, labelled: bool = True) -> None:
        self.root = root
        self.task = task
        self.crops = crops
        self.labelled = labelled
        self.is_file = root.is_file()
        self.folder = root.parent if self.is_file else root
        self._listings: dict[str, Listing] = {}
        self._remembered: dict[tuple[Any, ...], Any] = {}

    def listing(self, folder: str | Path) -> Listing:
        path = str(folder)
        if path not in self._listings:
            self._listings[path] = Listing(path)
        return self._listings[path]

    def walk(self, folder: str | Path, *, strict: bool = False, _above: frozenset[str] = frozenset()) -> Iterator[str]:
        """Yield the visible files at every depth. Links are followed, but not in circles."""
        listing = self.listing(folder)
        if listing.error and not strict:
            return
        real = os.path.realpath(folder)
        if real in _above:
            return
        prefix = os.path.join(folder, "")
        for name in listing.visible():
            if name in listing.folders:
                yield from self.walk(prefix + name, strict=strict, _above=_above | {real})
            else:
                yield prefix + name

    def remember(self, function: Callable[..., _T], *arguments: Any) -> _T:
        """Call ``function`` once for these arguments, however many readers need the result."""
        key = (function, *arguments)
        if key not in self._remembered:
            self._remembered[key] = function(*arguments)
        return self._remembered[key]

    @cached_property
    def files(self) -> list[str]:
        return [path.removeprefix("./") for path in self.walk(self.folder)]

    @cached_property
    def images(self) -> list[str]:
        return list(filter(is_image_name, self.files))

    @cached_property
    def other_files(self) -> list[str]:
        return [path for path in self.files if not is_image_name(path)]

    def folders_of(self, path: str | Path) -> list[str]:
        """Return the names of the folders between :attr:`folder` and a file below it."""
        prefix = os.path.join(self.folder, "").removeprefix("./")
        return str(path).removeprefix(prefix).split(os.sep)[:-1]

    def top_files(self, *suffixes: str) -> list[Path]:
        """Return the files with these suffixes that lie directly in the root, or the root if it is such a file."""
        entries = self.listing(self.folder)
        names = [self.root.name] if self.is_file else sorted(filter(is_visible, entries.files))
        return [self.folder / name for name in names if name.lower().endswith(suffixes)]

    def label_files(self, *suffixes: str) -> list[Path]:
        """Return the files that could each label many images, the shallowest first. No suffix means any."""
        paths = [self.root] if self.is_file else self._shallow_files
        return [path for path in paths if not suffixes or path.suffix.lower() in suffixes]

    @cached_property
    def _shallow_files(self) -> list[Path]:
        paths = [Path(path) for path in self.other_files if len(self.folders_of(path)) <= _LABEL_FILE_DEPTH]
        alike = Counter((path.parent, path.suffix) for path in paths)
        crowded = {place for place, count in alike.items() if count > _LABEL_FILES_PER_FOLDER}
        paths = [
            path for path in paths if (path.parent, path.suffix) not in crowded or _COMES_IN_PARTS.fullmatch(path.name)
        ]
        return sorted(paths, key=lambda path: len(path.parts))


def option_flags(reader: str, option: str, value: str) -> str:
    """Spell a reader's option for a message, ready to be pasted into a shell.

    >>> option_flags("LabelTable", "label_column", "bird name")
    "--data.reader LabelTable --data.reader.label_column 'bird name'"
    """
    return f"--data.reader {reader} --data.reader.{option} {shlex.quote(value)}"
