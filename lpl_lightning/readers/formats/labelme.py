"""LabelMe's JSON files, one for each image."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog, natural_order
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.drawings import Corners, Drawing, Shape, around_points, numbers, stated_size
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.formats.sidecars import pairing_of, splits_from_lists
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.text import parse_json, peek_text, read_label_text
from lpl_lightning.utilities.errors import LPLError, first_line, listing

_FILES_PEEKED = 20
_NO_CLASS = ("", "__ignore__", "_background_")


class _Content(NamedTuple):
    """One file: its shapes, each as label, kind and points, and the flags that are ticked for the whole image."""

    image_path: str
    shapes: list[tuple[str, Any, Any]]
    flags: list[str]
    size: tuple[Any, Any]

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.shapes]

    def drawing(self) -> Drawing:
        shapes = [Shape([name], _corners(kind, points)) for name, kind, points in self.shapes]
        return Drawing(shapes, stated_size(*self.size))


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
        contents = _contents_by_image(survey, self.label_files(survey), problems)
        has_shapes = any(content.shapes for content in contents.values())
        labels = {image: content.names if has_shapes else content.flags for image, content in contents.items()}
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
            builders[split].add(image, dict.fromkeys(names), drawing=contents[image].drawing)
        class_names = sorted({name for names in labels.values() for name in names}, key=natural_order)
        return build_catalog(
            "LabelMe", task, builders, origin=survey.root, class_names=class_names, problems=problems, notes=notes
        )


def _begins_like_labelme(path: Path) -> bool:
    text = peek_text(path)
    return '"shapes"' in text and ('"imagePath"' in text or '"points"' in text)


def _contents_by_image(survey: Survey, paths: list[Path], problems: list[str]) -> dict[str, _Content]:
    """Read the files, and find each one's image. Those that cannot be used are added to ``problems``."""
    if not paths:
        raise LPLError(f"{survey.root} has no JSON files of LabelMe. Give the folder that holds them and the images.")
    limits.check_rows(len(paths), survey.root)
    known = {os.path.normpath(image): image for image in survey.images}
    contents: dict[str, _Content] = {}
    for path in paths:
        images = pairing_of(survey).images_of(str(path))
        if not images and not _begins_like_labelme(path):
            continue
        try:
            content = _content(parse_json(read_label_text(path, []), path))
        except LPLError as error:
            problems.append(first_line(error).removesuffix("."))
            continue
        except (TypeError, AttributeError, KeyError):
            problems.append(f"{path} (not laid out as LabelMe saves it)")
            continue
        named = os.path.normpath(path.parent / content.image_path)
        if len(images) != 1 and named in known:  # renamed files keep their old imagePath, so it comes second
            images = [known[named]]
        if len(images) != 1:
            problems.append(f"{path} (fits {listing(images, 3, ' and ') or 'no image'})")
        elif images[0] in contents:
            problems.append(f"{path} (a second annotation of {images[0]})")
        else:
            contents[images[0]] = content
    return contents


def _content(document: dict[str, Any]) -> _Content:
    shapes = [
        (plain_name(str(shape["label"] or "")), shape.get("shape_type"), shape.get("points"))
        for shape in document["shapes"]
    ]
    flags = [plain_name(name) for name, ticked in (document.get("flags") or {}).items() if ticked]
    return _Content(
        (document.get("imagePath") or "").replace("\\", "/"),
        [shape for shape in shapes if shape[0] not in _NO_CLASS],
        [name for name in flags if name not in _NO_CLASS],
        (document.get("imageWidth"), document.get("imageHeight")),
    )


def _corners(kind: Any, points: Any) -> Corners | None:
    """A circle is given by its centre and a point on it. Any other shape gets the box around its points."""
    if kind == "point" or not points:
        return None
    if not isinstance(points, list) or not all(isinstance(point, list) and len(point) == 2 for point in points):
        raise ValueError("its points are not pairs of x and y")
    values = numbers(value for point in points for value in point)
    if kind != "circle" or len(points) != 2:
        return around_points(values)
    x, y = values[:2]
    radius = math.dist(values[:2], values[2:])
    return x - radius, y - radius, x + radius, y + radius
