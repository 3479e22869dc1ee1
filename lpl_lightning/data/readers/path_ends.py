"""An index of image files by the ends of their paths."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.survey import Survey, folded, stem_of


class PathEnd:
    """The files that share a name and the ``depth`` folders above it. Each is given by its parts below the index."""

    def __init__(self, files: list[tuple[str, ...]], depth: int) -> None:
        self.files = files
        self.depth = depth

    @cached_property
    def longer(self) -> dict[str, "PathEnd"]:
        """The ends that are one folder longer, by that folder's name."""
        ends: dict[str, PathEnd] = {}
        for file in self.files:
            folder = self.folder_above(file)
            if folder is None:
                continue
            if folder not in ends:
                ends[folder] = PathEnd([], self.depth + 1)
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
        self._by_name: dict[str, PathEnd] = {}
        folders: set[str] = set()
        for path in filter(is_image_name, survey.walk(folder)):
            file = tuple(path.removeprefix(self.prefix).split(os.sep))
            folders.update(file[:-1])
            name = folded(file[-1])
            for key in (name, stem_of(name)):
                if key not in self._by_name:
                    self._by_name[key] = PathEnd([], 0)
                self._by_name[key].files.append(file)
        self.folder_names = set(map(folded, folders))

    def __bool__(self) -> bool:
        return bool(self._by_name)

    def longest(self, name: str, folders: Sequence[str]) -> PathEnd | None:
        """Return the files of this name, with or without its extension, that share most of the last ``folders``."""
        end = self._by_name.get(folded(name))
        if end is None:
            return None
        for folder in reversed(folders):
            if folder not in end.longer:
                break
            end = end.longer[folder]
        return end

    def path_of(self, file: tuple[str, ...]) -> str:
        return (self.prefix + os.sep.join(file)).removeprefix("./")
