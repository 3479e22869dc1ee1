"""The interface of a reader."""

import re
from collections.abc import Iterable
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, split_named
from lpl_lightning.data.images import visible_entries
from lpl_lightning.errors import LPLError
from lpl_lightning.parts import Part


class Reader(Part):
    """Lists the images and labels of one layout, without opening the images."""

    def recognises(self, root: Path) -> bool:
        """Tell, by a quick look, whether ``root`` has this layout."""
        return False

    def prepare(self) -> None:
        """Download what :meth:`read` needs. One process per node calls it."""

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        """Read ``root``. ``task`` is what the caller expects, and only settles what the files leave open."""
        raise NotImplementedError


def files_in(root: Path, *suffixes: str) -> list[Path]:
    """Return the folder's files with these suffixes, or ``root`` itself if it is such a file."""
    paths = [Path(entry.path) for entry in visible_entries(root) if entry.is_file()] if root.is_dir() else [root]
    return [path for path in paths if path.suffix.lower() in suffixes]


def by_split(paths: Iterable[Path]) -> dict[str, Path]:
    """Assign files such as ``train.csv``, ``Places_LT_val.txt`` or ``test2018.json`` to splits by their names."""
    found: dict[str, Path] = {}
    for path in paths:
        splits = {split for word in re.findall(r"[A-Za-z]+", path.stem) if (split := split_named(word))}
        if len(splits) == 1 and (other := found.setdefault(split := splits.pop(), path)) != path:
            raise LPLError(f"Both {other} and {path.name} look like the {split} split. Move one of them away.")
    return found
