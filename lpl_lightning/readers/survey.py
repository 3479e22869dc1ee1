"""One look at a folder, shared by all readers, and what the names of its files and folders say about them."""

import os
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, filterfalse
from pathlib import Path
from typing import Any, TypeVar

from lpl_lightning.data.catalog import split_named
from lpl_lightning.data.images import is_image_name, is_visible
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.messages import LPLError

_T = TypeVar("_T")
_LABEL_FILE_DEPTH = 3
_LABEL_FILES_PER_FOLDER = 50  # more files of one type belong to single images
_COMES_IN_PARTS = re.compile(r"(?i).*\.parquet|ecotaxa.*\.tsv")
_IMAGE_WORDS = {"image", "images", "img", "imgs", "jpeg", "jpg", "png", "jpegimages", "photos", "pictures"}
_LABEL_WORDS = {"label", "labels", "annotation", "annotations", "anno", "ann", "xml", "xmls", "txt", "csv", "yolo"}
_LABEL_WORDS |= {"meta", "metadata", "lists", "splits"}
_DERIVED_WORDS = {"mask", "masks", "segmentation", "segmentations", "thumbnails", "thumbs", "previews"}
_PACKING_WORDS = {"part", "batch", "data", "dataset", "set"}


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
        return sorted(filter(is_visible, chain(self.files, self.folders)))

    @cached_property
    def paths(self) -> list[str]:
        """Those of the visible entries. All walks share these strings."""
        prefix = os.path.join(self.path, "")
        return [prefix + name for name in self.visible()]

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
        inner = {os.path.join(folder, name) for name in listing.folders}
        for path in listing.paths:
            if path in inner:
                yield from self.walk(path, strict=strict, _above=_above | {real})
            else:
                yield path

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
        return list(filterfalse(is_image_name, self.files))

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


def words_in(name: str) -> list[str]:
    """Split a name at digits, punctuation and capitals.

    >>> words_in("ISIC2018_TrainingInput")
    ['isic', 'training', 'input']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


@lru_cache(4096)
def split_in(name: str) -> str | None:
    """Return the one split that a name such as ``train_images`` or ``Places_LT_val`` mentions."""
    splits = {split_named(word) for word in words_in(name)} - {None}
    return splits.pop() if len(splits) == 1 else None


def split_of_folders(folders: Iterable[str]) -> str | None:
    """Return the split that the outermost of these folders mentions, of those that mention one."""
    return next(filter(None, map(split_in, folders)), None)


def by_split(paths: Iterable[Path], folder: Path | None = None) -> dict[str, Path]:
    """Assign files to splits by their names or, failing that, by the folders between them and ``folder``."""
    found: dict[str, Path] = {}
    for path in paths:
        split = split_of_file(path, folder)
        if split in found:
            raise LPLError(f"Both {found[split]} and {path} look like the {split} split. Move one of them away.")
        if split is not None:
            found[split] = path
    return found


def split_of_file(path: Path, folder: Path | None) -> str | None:
    between = path.parent.relative_to(folder).parts if folder else ()
    return split_in(path.stem) or split_of_folders(between)


def with_siblings(paths: list[Path], others: Iterable[Path]) -> list[Path]:
    """Add those of ``others`` whose paths differ from one of ``paths`` only in the split that they mention.

    Such a file belongs to the data even if it is too damaged to be recognised.
    """
    patterns = set(map(_without_split, paths))
    siblings = [path for path in others if _without_split(path) in patterns]
    return list(dict.fromkeys(paths + siblings))


def _without_split(path: Path) -> str:
    return re.sub(r"(?i)train(ing)?|val(id(ation)?)?|test(ing)?", "*", str(path))


def holds_labels(folder: str) -> bool:
    """Tell whether a folder is named like ``annotations``."""
    words = words_in(folder)
    return bool(words) and _LABEL_WORDS.issuperset(words)


def holds_derived_images(folder: str) -> bool:
    """Tell whether a folder is named like ``masks``, whose files share their names with the real images."""
    return not _DERIVED_WORDS.isdisjoint(words_in(folder))


@lru_cache(4096)
def without_file_type(folder: str) -> str:
    """Drop the words in which ``train_images`` and ``train_labels`` differ."""
    pieces = re.findall(r"[^\W_]+", folder.casefold())
    return " ".join(piece for piece in pieces if piece not in _IMAGE_WORDS and piece not in _LABEL_WORDS)


def is_packaging(folder: str) -> bool:
    """Tell whether a name such as ``images_part_1`` says how files are stored, and not what they show."""
    words = words_in(folder)
    storage = _IMAGE_WORDS | _LABEL_WORDS | {"masks"}
    if storage.isdisjoint(words):
        return len(words) == 1 and words[0] != folder.casefold() and split_in(folder) is not None  # train2017
    return all(word in storage or word in _PACKING_WORDS or split_named(word) for word in words)
