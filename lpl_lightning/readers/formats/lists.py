"""``path label`` lists, as ImageNet-LT and Places-LT publish them."""

import re
from itertools import islice
from pathlib import Path

from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.images import is_image_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.folder_names import by_split, split_in
from lpl_lightning.readers.locate import locate_all, locator_for
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text
from lpl_lightning.utilities.errors import LPLError

_LABEL = re.compile(r"[0-9]+")


class PathLists(LabelFileReader):
    """``<name>_train.txt`` and optional ``_val`` and ``_test`` lists, with lines such as ``train/a/1.jpg 364``.

    Args:
        image_dir: The folder below which the images lie, if not the lists'.
        encoding: The code page, such as ``cp1252``, of lists that are not Unicode.
    """

    def __init__(self, *, image_dir: str | Path | None = None, encoding: str | None = None) -> None:
        self.image_dir = image_dir
        self.encoding = encoding

    def label_files(self, survey: Survey) -> list[Path]:
        paths = [path for path in survey.top_files(".txt") if survey.is_file or split_in(path.stem)]
        return paths if any(map(_begins_like_a_list, paths)) else []

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        paths = {"train": survey.root} if survey.is_file else by_split(survey.top_files(".txt"))
        if not paths:
            raise LPLError(f"{survey.root} has no list named like train.txt or <name>_train.txt.")
        builders = {}
        problems: list[str] = []
        notes: list[str] = []
        for split, path in paths.items():
            text = read_label_text(path, notes, self.encoding, "PathLists")
            builders[split] = self._read_list(survey, path, text, problems)
        origin = paths.get("train", survey.root)
        return build_catalog("path lists", "single_label", builders, origin=origin, problems=problems, notes=notes)

    def _read_list(self, survey: Survey, path: Path, text: str, problems: list[str]) -> SplitBuilder:
        entries = []
        for row, line in filled_lines(text):
            entry = _parse(line)
            if entry is None:
                problems.append(f"{path} row {row}: {line[:80]!r} (not a path and a label of 0 or more)")
            else:
                entries.append((row, *entry))
        names = [name for _, name, _ in entries]
        locator = locator_for(survey, path, names, split_in(path.stem) or "train", self.image_dir)
        builder = SplitBuilder(path)
        images = locate_all(locator, path, "PathLists", problems, [row for row, _, _ in entries])
        for image, (row, _, label) in zip(images, entries, strict=True):
            if image is not None:
                builder.add(image, [label], row)
        return builder


def _parse(line: str) -> tuple[str, str] | None:
    pieces = line.rsplit(None, 1)
    if len(pieces) != 2 or not _LABEL.fullmatch(pieces[1]):
        return None
    return pieces[0], pieces[1]


def _begins_like_a_list(path: Path) -> bool:
    entries = [_parse(line) for _, line in islice(filled_lines(peek_text(path)), 20)]
    return any(is_image_name(name) for name, _ in filter(None, entries))
