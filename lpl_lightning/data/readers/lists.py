"""``path label`` lists, as ImageNet-LT and Places-LT publish them."""

import re
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.base import Reader, by_split, files_in
from lpl_lightning.data.readers.locate import AmbiguousNameError, Locator, best_locator
from lpl_lightning.data.readers.text import filled_lines, peek_text, read_text
from lpl_lightning.errors import LPLError

_LABEL = re.compile(r"[0-9]+")


class PathLists(Reader):
    """``<name>_train.txt`` and optional ``_val`` and ``_test`` lists, with lines such as ``train/a/1.jpg 364``.

    Args:
        image_dir: What the paths are relative to, if not the lists' folder.
        encoding: The code page, such as ``cp1252``, of lists that are not Unicode.
    """

    def __init__(self, *, image_dir: str | Path | None = None, encoding: str | None = None) -> None:
        self.image_dir, self.encoding = image_dir, encoding

    def recognises(self, root: Path) -> bool:
        lists = [path for path in files_in(root, ".txt") if _looks_like_a_list(path)]
        return bool(lists if root.is_file() else by_split(lists))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        paths = {"train": root} if root.is_file() else by_split(files_in(root, ".txt"))
        if not paths:
            raise LPLError(f"{root} has no list named like train.txt or <name>_train.txt.")
        cure = "Save it as UTF-8, or name its code page: --data.reader PathLists --data.reader.encoding cp1252."
        builders, problems = {}, []
        for split, path in paths.items():
            entries = []
            for row, line in filled_lines(read_text(path, self.encoding, cure=cure)):
                if (entry := _parse(line)) is None:
                    problems.append(f"{path} row {row}: {line[:80]!r} (not a path and a label of 0 or more)")
                else:
                    entries.append((row, *entry))
            if self.image_dir is None:
                locator = best_locator(path.parent, [name for _, name, _ in entries], [split])
            else:
                locator = Locator(Path(self.image_dir).expanduser())
            builder = builders[split] = SplitBuilder(path)
            for row, name, label in entries:
                try:
                    builder.add(locator.find(name)[0], [label], row)
                except AmbiguousNameError as error:
                    problems.append(f"{path} row {row}: {error}")
        return build_catalog("path lists", "single_label", builders, origin=root, problems=problems)


def _parse(line: str) -> tuple[str, str] | None:
    pieces = line.rsplit(None, 1)
    return (pieces[0], pieces[1]) if len(pieces) == 2 and _LABEL.fullmatch(pieces[1]) else None


def _looks_like_a_list(path: Path) -> bool:
    entries = (_parse(line) for row, line in filled_lines(peek_text(path)) if row <= 20)
    return any(entry and is_image_name(entry[0]) for entry in entries)
