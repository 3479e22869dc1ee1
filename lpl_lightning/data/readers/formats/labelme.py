"""LabelMe's JSON files, one for each image."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.class_aware import Task
from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog, natural_order
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.readers.base import LabelFileReader
from lpl_lightning.data.readers.formats.sidecars import pairing_of, splits_from_lists
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.data.readers.text import parse_json, peek_text, read_label_text
from lpl_lightning.errors import LPLError, first_line, listing

_FILES_PEEKED = 20
_NO_CLASS = ("", "__ignore__", "_background_")


class Drawing(NamedTuple):
    """One file's content: the labels of its shapes, and the flags that are ticked for the whole image."""

    image_path: str
    shapes: list[str]
    flags: list[str]


class LabelMe(LabelFileReader):
    """A JSON file for each image, beside it or in a folder of their own.

    An image's labels are those of its shapes or, where no file has shapes, its ticked flags. Splits come from
    ``train.txt``, ``val.txt`` and ``test.txt``, or from the folders' names. Images without a file are left out.
    """

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return []
        paths = [Path(path) for path in survey.other_files if path.lower().endswith(".json")]
        sample = paths[:: max(1, len(paths) // _FILES_PEEKED)]
        return paths if any(map(_begins_like_labelme, sample)) else []

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        problems: list[str] = []
        drawings = drawings_by_image(survey, self.label_files(survey), problems)
        has_shapes = any(drawing.shapes for drawing in drawings.values())
        labels = {image: drawing.shapes if has_shapes else drawing.flags for image, drawing in drawings.items()}
        notes = []
        empty = [image for image, names in labels.items() if not names]
        if task != "multi_label" and all(len(set(names)) <= 1 for names in labels.values()):
            task = "single_label"
            labels = {image: names for image, names in labels.items() if names}
            if empty:
                notes.append(f"Left out the {len(empty)} image(s) that have no label: {listing(empty, 3)}.")
        else:
            task = "multi_label"
        listed = splits_from_lists(survey, survey.label_files(".txt"))
        builders = {split: SplitBuilder(survey.root) for split in SPLITS}
        for image, names in labels.items():
            split = listed.get(os.path.normpath(image)) or pairing_of(survey).split_of(image) or "train"
            builders[split].add(image, dict.fromkeys(names))
        class_names = sorted({name for names in labels.values() for name in names}, key=natural_order)
        return build_catalog(
            "LabelMe", task, builders, origin=survey.root, class_names=class_names, problems=problems, notes=notes
        )


def _begins_like_labelme(path: Path) -> bool:
    text = peek_text(path)
    return '"shapes"' in text and ('"imagePath"' in text or '"points"' in text)


def drawings_by_image(survey: Survey, paths: list[Path], problems: list[str]) -> dict[str, Drawing]:
    """Read the files, and find each one's image. Those that cannot be used are added to ``problems``."""
    if not paths:
        raise LPLError(f"{survey.root} has no JSON files of LabelMe. Give the folder that holds them and the images.")
    limits.check_rows(len(paths), survey.root)
    known = {os.path.normpath(image): image for image in survey.images}
    drawings: dict[str, Drawing] = {}
    for path in paths:
        images = pairing_of(survey).images_of(str(path))
        if not images and not _begins_like_labelme(path):
            continue
        try:
            drawing = _drawing(parse_json(read_label_text(path, []), path))
        except LPLError as error:
            problems.append(first_line(error).removesuffix("."))
            continue
        except (TypeError, AttributeError, KeyError):
            problems.append(f"{path} (not laid out as LabelMe saves it)")
            continue
        named = os.path.normpath(path.parent / drawing.image_path)
        if len(images) != 1 and named in known:  # renamed files keep their old imagePath, so it comes second
            images = [known[named]]
        if len(images) != 1:
            problems.append(f"{path} (fits {listing(images, 3, ' and ') or 'no image'})")
        elif images[0] in drawings:
            problems.append(f"{path} (a second annotation of {images[0]})")
        else:
            drawings[images[0]] = drawing
    return drawings


def _drawing(document: dict[str, Any]) -> Drawing:
    shapes = [plain_name(str(shape["label"] or "")) for shape in document["shapes"]]
    flags = [plain_name(name) for name, ticked in (document.get("flags") or {}).items() if ticked]
    return Drawing(
        (document.get("imagePath") or "").replace("\\", "/"),
        [name for name in shapes if name not in _NO_CLASS],
        [name for name in flags if name not in _NO_CLASS],
    )
