"""``path label`` lists, as ImageNet-LT and Places-LT publish them."""

import re
from itertools import islice
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.folder_names import by_split, split_in
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text
from lpl_lightning.utilities.errors import LPLError

_ENTRY = re.compile(r"(.*\S)\s+([0-9]+)")


class PathLists(LabelFileReader):
    """``<name>_train.txt`` and optional ``_val`` and ``_test`` lists, with lines such as ``train/a/1.jpg 364``.

    Args:
        image_dir: The folder below which the images lie, if not the lists'.
        encoding: The code page, such as ``cp1252``, of lists that are not Unicode.
    """

    layout = "path lists"

    def __init__(self, *, image_dir: str | Path | None = None, encoding: str | None = None) -> None:
        self.image_dir = image_dir
        self.encoding = encoding

    def label_files(self, survey: Survey) -> list[Path]:
        paths = [path for path in survey.top_files(".txt") if survey.is_file or split_in(path.stem)]
        return paths if any(map(_begins_like_a_list, paths)) else []

    def list_examples(self, found: Examples) -> None:
        survey = found.survey
        paths = {"train": survey.root} if survey.is_file else by_split(survey.top_files(".txt"))
        if not paths:
            raise LPLError(f"{survey.root} has no list named like train.txt or <name>_train.txt.")
        for split, path in paths.items():
            rows = []
            for row, line in found.each(filled_lines(read_label_text(path, found.notes, self.encoding, "PathLists"))):
                if entry := _ENTRY.fullmatch(line):
                    rows.append(Example(entry[1], (entry[2],), split, path, row))
                else:
                    found.reject(f"{path} row {row}: {line[:80]!r} (not a path and a label of 0 or more)")
            found.add_listed(rows, path, self, folder_hint=split_in(path.stem))


def _begins_like_a_list(path: Path) -> bool:
    entries = [_ENTRY.fullmatch(line) for _, line in islice(filled_lines(peek_text(path)), 20)]
    return any(is_image_name(entry[1]) for entry in filter(None, entries))
