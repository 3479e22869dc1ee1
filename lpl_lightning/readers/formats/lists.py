"""Text files that list the images: ``path label`` lines as for ImageNet-LT, and the layout of CUB-200 and NABirds.

Lists of ids choose among VOC's and COCO's images. The published VOC-MLT and COCO-MLT lists (Wu et al., 2020) are for
non-commercial use only, so they are downloaded and not shipped.
"""

import re
from itertools import islice
from pathlib import Path

from lpl_lightning.data.catalog import plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.survey import Survey, by_split, split_in
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text, read_text
from lpl_lightning.utilities.files import cache_dir, download
from lpl_lightning.utilities.messages import LPLError

_ENTRY = re.compile(r"(.*\S)\s+([0-9]+)")
_SPLIT_OF_FLAG = {"1": "train", "0": "test"}
_REPOSITORY = (
    "https://raw.githubusercontent.com/wutong16/DistributionBalancedLoss/"
    "14460d0acda6a3e77a8a6a5999b9746243cb1535/appendix/"
)
PUBLISHED = {
    "voc-mlt": (
        _REPOSITORY + "VOCdevkit/longtail2012/img_id.txt",
        "sha256:6e49185d5421236718f7393e952f5790e5c0cfeb1694892b1b971f59725d5ebc",
    ),
    "coco-mlt": (
        _REPOSITORY + "coco/longtail2017/img_id.pkl",  # plain text, despite its name
        "sha256:f31e853d2c7b69512c62b65ff1db067a49b3ab86a62f685c7da86b7c3dd04768",
    ),
}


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


class CUB(LabelFileReader):
    """``images.txt``, ``image_class_labels.txt``, ``classes.txt`` and ``train_test_split.txt``, beside ``images/``.

    Each line holds an id and a value. Without ``train_test_split.txt``, all images are for training.
    """

    layout = "CUB-200"

    def recognises(self, root: Path) -> bool:
        return _folder(root) is not None

    def list_examples(self, found: Examples) -> None:
        folder = _folder(found.survey.root)
        if folder is None:
            raise LPLError(
                f"{found.survey.root} has no images.txt and image_class_labels.txt. Unpack the whole archive."
            )
        origin = folder / "images.txt"
        images = _values(origin, found.notes)
        labels = _values(folder / "image_class_labels.txt", found.notes)
        classes = _values(folder / "classes.txt", found.notes)
        split_file = folder / "train_test_split.txt"
        flags = _values(split_file, found.notes) if split_file.is_file() else dict.fromkeys(images, "1")
        rows = []
        for image_id, name in found.each(images.items()):
            if labels.get(image_id) not in classes:
                found.reject(f"{origin}: {name} (no class of classes.txt in image_class_labels.txt)")
            elif flags.get(image_id) not in _SPLIT_OF_FLAG:
                found.reject(f"{origin}: {name} (neither 1 nor 0 in train_test_split.txt)")
            else:
                rows.append(
                    Example(name, [plain_name(classes[labels[image_id]])], _SPLIT_OF_FLAG[flags[image_id]], origin)
                )
        found.add_listed(rows, origin, self, folder_hint="train", usual_dir=folder / "images")


def _folder(root: Path) -> Path | None:
    """Return the root, or the one folder in it that has the files."""
    marks = [root / "image_class_labels.txt"]
    if not marks[0].is_file():
        marks = list(root.glob("*/image_class_labels.txt"))
    folders = [mark.parent for mark in marks if mark.with_name("images.txt").is_file()]
    return folders[0] if len(folders) == 1 else None


def _values(path: Path, notes: list[str]) -> dict[str, str]:
    values = {}
    for row, line in filled_lines(read_label_text(path, notes)):
        pieces = line.split(None, 1)
        if len(pieces) != 2 or pieces[0] in values:
            raise LPLError(f"{path} row {row} has {line[:60]!r}, and not a new id followed by its value.")
        values[pieces[0]] = pieces[1]
    return values


def fetch_ids(source: str | Path) -> Path:
    """Return the list's file, downloading it if ``source`` names a published one."""
    name = str(source)
    if name not in PUBLISHED:
        return Path(source).expanduser()

    url, checksum = PUBLISHED[name]
    return download([url], cache_dir() / f"{name}.txt", checksum)


def read_ids(source: str | Path) -> tuple[Path, list[tuple[int, str]]]:
    """Return the list's file, and the row and id of each entry."""
    path = fetch_ids(source)
    ids = list(filled_lines(read_text(path)))
    if not ids:
        raise LPLError(f"{path} lists no image ids.")
    return path, ids
