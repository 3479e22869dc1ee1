"""Finding the image that an entry of a label file means, through an index of the ends of paths."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.survey import (
    Listing,
    Survey,
    folded,
    holds_derived_images,
    holds_labels,
    split_of_folders,
    stem_of,
)
from lpl_lightning.utilities.messages import listing

File = tuple[str, ...]
_T = TypeVar("_T")
_SAMPLE_SIZE = 50
_FEW = 20
_UPLOAD_PREFIX = re.compile(r"(?<![^/])[0-9a-f]{8}-(?=[^/]+$)")  # what Label Studio puts before an uploaded file's name


class AmbiguousNameError(Exception):
    """Several files fit one entry."""


class _Folder:
    """Looks names up in one folder, allowing for letter case, composed accents and a missing extension."""

    def __init__(self, entries: Listing) -> None:
        self.entries = entries
        self.prefix = os.path.join(entries.path, "").removeprefix("./")

    def file_named(self, name: str) -> str | None:
        if name in self.entries.files and is_image_name(name):
            return name
        if not self.entries.files:
            return None
        matches = [match for match in self._alike.get(folded(name), []) if match in self.entries.files]
        images = list(filter(is_image_name, matches))
        return _the_one(name, images or matches)

    def folder_named(self, name: str) -> str | None:
        if name in self.entries.folders or name in (".", ".."):
            return name
        return _the_one(name, [match for match in self._alike.get(folded(name), []) if match in self.entries.folders])

    @cached_property
    def _alike(self) -> dict[str, list[str]]:
        """The entries under their folded names, and images also without their extension."""
        alike = defaultdict(list)
        for name in (*self.entries.files, *self.entries.folders):
            for spelling in {name, stem_of(name) if is_image_name(name) else name}:
                alike[folded(spelling)].append(name)
        return alike


def _the_one(name: str, matches: list[str]) -> str | None:
    exact = [match for match in matches if name in (match, stem_of(match))]
    matches = exact or matches
    if len(matches) > 1:
        raise AmbiguousNameError(f"{name!r} could be {' or '.join(sorted(matches))}")
    return matches[0] if matches else None


class PathEnd:
    """The files that share a name and the ``depth`` folders above it. Each is given by its parts below the index."""

    def __init__(self, files: list[tuple[str, ...]], depth: int) -> None:
        self.files = files
        self.depth = depth

    @cached_property
    def longer(self) -> dict[str, "PathEnd"]:
        """The ends that are one folder longer, by that folder's name."""
        ends: dict[str, PathEnd] = defaultdict(lambda: PathEnd([], self.depth + 1))
        for file in self.files:
            folder = self.folder_above(file)
            if folder is not None:
                ends[folder].files.append(file)
        return ends

    def folder_above(self, file: tuple[str, ...]) -> str | None:
        """Return the folder that comes before this end in the file's path, if there is one."""
        place = len(file) - self.depth - 2
        return folded(file[place]) if place >= 0 else None


class PathEnds:
    """Finds the images below a folder in time that does not grow with the number of files of one name."""

    def __init__(self, survey: Survey, folder: Path) -> None:
        self.prefix = os.path.join(folder, "")
        self.by_name: dict[str, PathEnd] = defaultdict(lambda: PathEnd([], 0))
        folders: set[str] = set()
        for path in filter(is_image_name, survey.walk(folder)):
            file = tuple(path.removeprefix(self.prefix).split(os.sep))
            folders.update(file[:-1])
            name = folded(file[-1])
            for key in (name, stem_of(name)):
                self.by_name[key].files.append(file)
        self.folder_names = set(map(folded, folders))

    def longest(self, name: str, folders: Sequence[str]) -> PathEnd | None:
        """Return the files of this name, with or without its extension, that share most of the last ``folders``."""
        end = self.by_name.get(folded(name))
        if end is None:
            return None
        for folder in reversed(folders):
            if folder not in end.longer:
                break
            end = end.longer[folder]
        return end

    def path_of(self, file: tuple[str, ...]) -> str:
        return (self.prefix + os.sep.join(file)).removeprefix("./")


class Locator:
    """Resolves entries as paths from ``base`` or, failing that, by the longest matching end of a path below it.

    Args:
        survey: Lists the folders.
        base: Where to look.
        entries: All that will be looked up. They show which folders must be told apart.
        split: The entries' split. It settles ties, since train and test often reuse file names.
    """

    def __init__(self, survey: Survey, base: Path, entries: Sequence[str] = (), split: str = "train") -> None:
        self.survey = survey
        self.base = base
        self.entries = entries
        self.split = split
        self._folders = {"": _Folder(survey.listing(base))}
        self._shortlists: dict[tuple[PathEnd, bool], list[File]] = {}
        self._claimed: dict[File, list[str]] = {}

    def find(self, entry: str) -> tuple[str, bool]:
        """Return the entry's path and whether it exists."""
        path, exists = self.find_directly(entry)
        if exists or not self._ends.by_name:
            return path, exists
        for spelling in _spellings(entry):
            file = self._find_by_end(spelling)
            if file is not None:
                return self._ends.path_of(file), True
        return path, False

    def find_directly(self, entry: str) -> tuple[str, bool]:
        """Take the entry as an absolute path, or one from ``base``."""
        entry = entry.replace("\\", "/")
        parent, slash, name = entry.rpartition("/")
        folder = self._folders.get(parent or slash) or self._folder(parent or slash)
        found = folder.file_named(name)
        if found is None and entry.startswith("/"):  # some lists start relative paths with a slash
            path, exists = self.find_directly(entry.lstrip("/"))
            if exists:
                return path, True
        return folder.prefix + (found or name), found is not None

    def files_named(self, entries: Iterable[str]) -> set[str]:
        """Return the files that some entry names, and no other file fits as well."""
        files = set()
        for entry in entries:
            with suppress(AmbiguousNameError):
                path, exists = self.find(entry)
                if exists:
                    files.add(path)
        return files

    def names_a_file(self, entry: str) -> bool:
        try:
            return self.find(entry)[1]
        except AmbiguousNameError:
            return True

    def _folder(self, path: str) -> _Folder:
        key = "/" if path.startswith("/") else ""
        if key not in self._folders:
            self._folders[key] = _Folder(self.survey.listing(key))
        folder = self._folders[key]
        for name in [name for name in path.split("/") if name not in ("", ".")]:
            key += name + "/"
            if key not in self._folders:
                joined = os.path.join(folder.entries.path, folder.folder_named(name) or name)
                if name.endswith(":"):  # a drive
                    joined += os.sep
                self._folders[key] = _Folder(self.survey.listing(joined))
            folder = self._folders[key]
        self._folders[path] = folder
        return folder

    @cached_property
    def _ends(self) -> PathEnds:
        return self.survey.remember(PathEnds, self.survey, self.base)

    def _find_by_end(self, entry: str) -> File | None:
        name, folders = _parts(entry)
        end = self._ends.longest(name, folders)
        if end is None:
            return None
        partial = end.depth < len(folders)
        if (end, partial) not in self._shortlists:
            self._shortlists[end, partial] = self._shortlist(end, partial)
        files = self._shortlists[end, partial]
        if partial:
            files = self._not_elsewhere(files, folders[-end.depth - 1])
        if 1 < len(files) <= _FEW:
            files = [file for file in files if name in (file[-1], stem_of(file[-1]))] or files
            files = list({os.path.realpath(self._ends.path_of(file)): file for file in files}.values())
        if len(files) > 1:
            some = listing(map(self._ends.path_of, files[:3]), separator=" or ")
            raise AmbiguousNameError(f"{entry!r} could be {some}")
        if files and partial:
            self._claim(files[0], entry, folders)
        return files[0] if files else None

    def _shortlist(self, end: PathEnd, partial: bool) -> list[File]:
        """Keep the likeliest of the files that fit an entry equally far."""
        files = end.files
        if partial:  # a missing cats/1.jpg is not dogs/1.jpg, if other entries speak of dogs/
            files = [file for file in files if (end.depth, end.folder_above(file)) not in self._named_folders]
        own = [file for file in files if split_of_folders(file[:-1]) == self.split]
        if own or self._splits_reuse_names:
            whole = [file for file in files if end.folder_above(file) is None]
            files = whole or own
        if len(files) > 1:
            files = [file for file in files if end.folder_above(file) is None] or files
        if len(files) > 1:
            files = [file for file in files if not any(map(holds_derived_images, file[:-1]))] or files
        if len(files) > 1 and self.split == "val":  # validation images are often taken from the training folder
            files = [file for file in files if split_of_folders(file[:-1]) == "train"] or files
        return files

    def _not_elsewhere(self, files: list[File], folder: str) -> list[File]:
        """An entry whose ``folder`` exists, or names a split, does not mean a file that lies in another."""
        if folder in self._ends.folder_names:
            return [file for file in files[:_FEW] if folder in map(folded, file[:-1])]
        split = split_of_folders([folder])
        if split is not None and len(files) == 1 and split_of_folders(files[0][:-1]) not in (None, split):
            return []
        return files

    def _claim(self, file: File, entry: str, folders: list[str]) -> None:
        """Entries from different folders must not end up as one image."""
        earlier = self._claimed.setdefault(file, folders)
        if earlier != folders:
            raise AmbiguousNameError(f"{entry!r} and its namesake in {'/'.join(earlier)} both fit {'/'.join(file)}")

    @cached_property
    def _named_folders(self) -> set[tuple[int, str]]:
        """The entries' folders, each with its distance from the file."""
        parents = {entry.replace("\\", "/").rpartition("/")[0] for entry in self.entries}
        return {place for parent in parents for place in enumerate(reversed(_parts(parent + "/")[1]))}

    @cached_property
    def _splits_reuse_names(self) -> bool:
        """Whether the entries fit files both in their own split's folder and in another's."""
        for entry in sample_of(self.entries):
            end = self._ends.longest(*_parts(entry))
            splits = {split_of_folders(file[:-1]) for file in end.files[:_FEW]} if end else set()
            if self.split in splits and len(splits - {None}) > 1:
                return True
        return False


def _parts(entry: str) -> tuple[str, list[str]]:
    *folders, name = entry.replace("\\", "/").split("/")
    return name, [folded(folder) for folder in folders if folder not in ("", ".", "..")]


def _spellings(entry: str) -> list[str]:
    """Return the entry, and the paths that it stands for if it is an address."""
    if "/" not in entry:
        return [entry]
    address, _, query = entry.partition("?")
    path = query.removeprefix("d=") if query.startswith("d=") else address  # Label Studio's local storage
    path = unquote(path)
    return list(dict.fromkeys([entry, path, _UPLOAD_PREFIX.sub("", path)]))


def sample_of(entries: Sequence[_T]) -> Sequence[_T]:
    return entries[:: max(1, len(entries) // _SAMPLE_SIZE)]


def locator_for(
    survey: Survey, label_file: Path, entries: Sequence[str], split: str, image_dir: str | Path | None = None
) -> Locator:
    """Look in ``image_dir`` or else in the nearest folder, from the label file's outwards, that has the images."""
    if image_dir is not None:
        return Locator(survey, Path(image_dir).expanduser(), entries, split)
    locators = [Locator(survey, folder, entries, split) for folder in _folders_around(survey, label_file)]
    if len(locators) == 1:
        return locators[0]
    sample = sample_of(entries)
    hits = []
    for locator in locators:
        hits.append(sum(map(locator.names_a_file, sample)))
        if 2 * hits[-1] > len(sample):
            break
    return locators[hits.index(max(hits))]


def _folders_around(survey: Survey, label_file: Path) -> list[Path]:
    folders = [label_file.parent]
    folders += [folder for folder in label_file.parent.parents if folder.is_relative_to(survey.folder)]
    if holds_labels(survey.folder.name):  # the images lie beside a folder such as annotations/
        folders.append(survey.folder.parent)
    return list(dict.fromkeys(folders))
