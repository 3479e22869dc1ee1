"""COCO's annotations and iNaturalist's, which share their JSON: images, categories, and annotations that join them."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, plain_name, usual_group_column
from lpl_lightning.readers.drawings import Corners, Drawing, Shape, around_points, from_corner_and_size, stated_size
from lpl_lightning.readers.examples import NO_LABEL, Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.lists import fetch_ids, read_ids
from lpl_lightning.readers.survey import Survey, by_split, split_in, split_of_file, with_siblings
from lpl_lightning.readers.text import PEEK_BYTES, parse_json, peek_text, read_text
from lpl_lightning.utilities.messages import LPLError, explaining, listing

_REGION_KEYS = ("bbox", "bbox_relative", "segmentation")


@dataclass(slots=True)
class AnnotatedImage:
    file_name: str
    size: tuple[Any, Any]
    names: list[str] = field(default_factory=list)
    group: str | None = None
    objects: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # the class, and where it is

    def drawing(self) -> Drawing:
        is_relative = any("bbox_relative" in region for _, region in self.objects)
        size = stated_size(*self.size)
        if is_relative and size is None and any(region.keys() - {"bbox_relative"} for _, region in self.objects):
            raise ValueError("it has boxes in pixels and in shares, but no width and height")
        unit = size if is_relative and size else (1, 1)
        return Drawing([Shape([name], _corners(region, unit)) for name, region in self.objects], size, is_relative)


@dataclass
class Annotated:
    class_names: list[str]  # in the order of the category ids
    images: dict[str, AnnotatedImage]  # by id
    group_key: str | None = None  # such as the seq_id of camera traps
    has_regions: bool = True


def begins_like_annotations(path: Path) -> bool:
    text = peek_text(path)
    if not re.match(r'\s*\{\s*"(info|licenses|images|annotations|categories|type|version|description)"', text):
        return text.lstrip().startswith("{") and '"images"' in text and '"category_id"' in text
    if '"file_name"' in text or '"category_id"' in text:
        return True
    return path.stat().st_size > PEEK_BYTES and re.search('"(categories|annotations|licenses)"', text) is not None


def read_annotations(path: Path) -> Annotated:
    """Read one file. A test file may have neither categories nor annotations."""
    document = parse_json(read_text(path), path)
    with explaining(
        (LookupError, TypeError, AttributeError), f"{path} is not laid out like a COCO or iNaturalist file"
    ):
        return _annotated(path, document)


def _annotated(path: Path, document: dict[str, Any]) -> Annotated:
    annotations = document.get("annotations") or []
    categories = document["categories"] if annotations else document.get("categories") or []
    limits.check(path, rows=max(len(document["images"]), len(annotations)))
    used = {annotation["category_id"] for annotation in annotations}
    categories = [
        category for category in categories if category["id"] in used or not _is_heading(category, categories)
    ]
    if any(category["name"] in (None, "") for category in categories):
        raise LPLError(f"{path} has a category without a name. Give it one.")
    names = _category_names(categories)
    images = {
        str(image["id"]): AnnotatedImage(
            image["file_name"].replace("\\", "/"), (image.get("width"), image.get("height"))
        )
        for image in document["images"]
    }
    if len(images) < len(document["images"]) or len(names) < len(categories):
        raise LPLError(f"{path} uses one id for two images or two categories. Make the ids unique.")
    for annotation in annotations:
        image_id = str(annotation["image_id"])
        category_id = annotation["category_id"]
        if image_id not in images:
            raise LPLError(f"{path} has an annotation of image {image_id}, which it does not list.")
        if category_id not in names:
            raise LPLError(f"{path} has an annotation of category {category_id}, which it does not list.")
        image = images[image_id]
        if _counts(annotation) and names[category_id] not in image.names:
            image.names.append(names[category_id])
        image.objects.append((names[category_id], _region(annotation)))
    entries = document["images"]
    keys = list(dict.fromkeys(key for entry in entries for key in entry))
    group_key = usual_group_column(keys, lambda key: [entry.get(key) for entry in entries])
    if group_key is not None:
        for image, entry in zip(images.values(), entries, strict=True):
            group = entry.get(group_key)
            image.group = "" if group is None else str(group)
    has_regions = any(annotation.get(key) for annotation in annotations for key in _REGION_KEYS)
    return Annotated(list(names.values()), images, group_key, has_regions)


def _region(annotation: dict[str, Any]) -> dict[str, Any]:
    """Return the box or else the outline of a single object. Outlines are large, and are kept only where needed."""
    if annotation.get("iscrowd") or annotation.get("ignore"):
        return {}
    return next(({key: annotation[key]} for key in _REGION_KEYS if annotation.get(key)), {})


def _corners(region: dict[str, Any], unit: tuple[float, float]) -> Corners | None:
    """Pixels are given in multiples of ``unit``."""
    outline = region.get("segmentation")
    if "bbox_relative" in region:
        return from_corner_and_size(region["bbox_relative"])
    if "bbox" in region:
        left, top, right, bottom = from_corner_and_size(region["bbox"])
    elif isinstance(outline, list) and any(outline) and all(isinstance(polygon, list) for polygon in outline):
        left, top, right, bottom = around_points(value for polygon in outline for value in polygon)
    else:
        return None
    return left / unit[0], top / unit[1], right / unit[0], bottom / unit[1]


def _each_file(found: Examples, paths: dict[str, Path]) -> Iterator[tuple[str, Path, Annotated]]:
    """Yield the splits that have labels. The first gives the classes."""
    for split in filter(paths.__contains__, SPLITS):
        annotated = found.survey.remember(read_annotations, paths[split])
        if split == "train":
            found.class_names = annotated.class_names
            if annotated.group_key is not None:
                found.notes.append(f"Took the images' {annotated.group_key!r} as groups, each kept in one split.")
        if split == "train" or any(image.names for image in annotated.images.values()):
            yield split, paths[split], annotated
        else:
            found.leave_out("in a file without labels", paths[split], len(list(found.each(annotated.images))))


def _is_heading(category: dict[str, Any], categories: list[dict[str, Any]]) -> bool:
    """Roboflow lists the project's name as category 0, and makes it the supercategory of the real ones."""
    if str(category["id"]) != "0" or category.get("supercategory") != "none":
        return False
    return any(other.get("supercategory") == category["name"] for other in categories)


def _category_names(categories: list[dict[str, Any]]) -> dict[Any, str]:
    """Categories that share a name get their id after it."""
    ordered = sorted(categories, key=lambda category: category["id"])
    names = {category["id"]: plain_name(str(category["name"])) for category in ordered}
    uses = Counter(names.values())
    return {key: name if uses[name] == 1 else f"{name} ({key})" for key, name in names.items()}


def _counts(annotation: dict[str, Any]) -> bool:
    """Annotations marked ``ignore``, without area, or under a pixel wide or high give no label."""
    box = annotation.get("bbox") or (0, 0, 1, 1)
    area = annotation.get("area")
    return not annotation.get("ignore") and (area is None or area > 0) and box[2] >= 1 and box[3] >= 1


class INaturalist(LabelFileReader):
    """``train2018.json`` and ``val2018.json``, of any year, beside the image folder that their file names start with.

    Args:
        image_dir: The folder below which the images lie, if not the JSON files'.
    """

    layout = "iNaturalist"

    def __init__(self, *, image_dir: str | Path | None = None) -> None:
        self.image_dir = image_dir

    def label_files(self, survey: Survey) -> list[Path]:
        """The format is COCO's with one label to an image. A few exceptions, in a file of a year, are mistakes."""
        paths = _split_files(survey)
        paths = with_siblings(list(filter(begins_like_annotations, paths)), paths)
        train = [path for path in paths if survey.is_file or path.stem.lower().startswith("train")]
        if not train:
            return []
        try:
            images = survey.remember(read_annotations, train[0]).images.values()
        except LPLError:
            return paths
        exceptions = sum(len(image.names) != 1 for image in images)
        allowed = len(images) // 100 if re.search(r"20\d\d", train[0].stem) else 0
        return paths if exceptions <= allowed else []

    def list_examples(self, found: Examples) -> None:
        survey = found.survey
        paths = {"train": survey.root} if survey.is_file else by_split(_split_files(survey))
        if "train" not in paths:
            raise LPLError(f"{survey.root} has no file named like train2018.json. Unpack the annotations there.")
        for split, path, annotated in _each_file(found, paths):
            rows = []
            for image in found.each(annotated.images.values()):
                if len(image.names) == 1:
                    rows.append(Example(image.file_name, image.names, split, path, group=image.group))
                else:
                    found.reject(f"{path}: {image.file_name} ({len(image.names)} labels instead of one)")
            found.add_listed(rows, path, self)


def _split_files(survey: Survey) -> list[Path]:
    paths = survey.top_files(".json")
    return paths if survey.is_file else [path for path in paths if split_in(path.stem)]


class COCO(LabelFileReader):
    """COCO JSON: one file, or one for each split, which the file's name or its folder's mentions.

    Crowds count as labels. Annotations marked ``ignore``, without area, or under a pixel wide or high do not.

    Args:
        year: Which of the published ``instances_train<year>.json`` to read. None is the latest year found.
        train_ids: A file with the ids of the training images to keep, or ``coco-mlt`` for the published list.
        drop_unlabelled: Leave out images without a label.
        image_dir: The folder below which the images lie, if not the data's.
    """

    layout = "COCO"

    def __init__(
        self,
        *,
        year: int | None = None,
        train_ids: str | Path | None = None,
        drop_unlabelled: bool = False,
        image_dir: str | Path | None = None,
    ) -> None:
        self.year = year
        self.train_ids = train_ids
        self.drop_unlabelled = drop_unlabelled
        self.image_dir = image_dir

    def label_files(self, survey: Survey) -> list[Path]:
        paths = self._files(survey)
        if any(map(_is_published, paths)) or survey.crops or not INaturalist().label_files(survey):
            return paths
        return []

    def prepare(self) -> None:
        if self.train_ids is not None:
            fetch_ids(self.train_ids)

    def list_examples(self, found: Examples) -> None:
        for split, path, annotated in _each_file(found, self._by_split(found.survey)):
            origin, listed = self._listed_images(path, annotated, split)
            rows = []
            for row, image in found.each(listed):
                if image.names or not self.drop_unlabelled:
                    rows.append(
                        Example(image.file_name, image.names, split, origin, row, image.group, drawing=image.drawing)
                    )
                else:
                    found.leave_out(NO_LABEL, image.file_name)
            hint = split_of_file(path, found.survey.folder)
            found.add_listed(rows, path, self, folder_hint=hint, usual_dir=_published_image_folder(path))
            labels_whole_images = not annotated.has_regions and all(
                len(each.names) == 1 for each in annotated.images.values()
            )
            if found.survey.task == "multi_label" or not labels_whole_images:
                found.task = "multi_label"

    def _files(self, survey: Survey) -> list[Path]:
        paths = survey.label_files(".json")
        published = list(filter(_is_published, paths))
        if published:
            year = str(self.year or max(map(_year_of, published)))
            paths = [path for path in published if _year_of(path) == year or survey.is_file]
        else:
            paths = with_siblings(list(filter(begins_like_annotations, paths)), paths)
        return [path for path in paths if len(path.parts) == len(paths[0].parts)]

    def _by_split(self, survey: Survey) -> dict[str, Path]:
        paths = [survey.root] if survey.is_file else self._files(survey)
        if len(paths) == 1 and (survey.is_file or not _is_published(paths[0])):
            return {"train": paths[0]}
        splits = by_split(paths, survey.folder)
        if "train" in splits:
            return splits
        if not paths or any(map(_is_published, paths)):
            name = f"annotations/instances_train{self.year or 2017}.json"
            raise LPLError(f"{survey.root} has no {name} or other COCO file to train on. Unpack the annotations.")
        choices = listing((f"--data.root {shlex.quote(str(path))}" for path in paths), 6, ", or ")
        raise LPLError(f"Cannot tell which COCO file in {survey.root} to train on.\nChoose: {choices}.")

    def _listed_images(
        self, path: Path, annotated: Annotated, split: str
    ) -> tuple[Path, list[tuple[int, AnnotatedImage]]]:
        """Return the file that lists the split's images, and each image with its row there."""
        if split != "train" or self.train_ids is None:
            return path, [(0, image) for image in annotated.images.values()]
        origin, ids = read_ids(self.train_ids)
        listed = []
        for row, image_id in ids:
            image = annotated.images.get(image_id) or annotated.images.get(image_id.lstrip("0"))
            if image is None:
                raise LPLError(f"{origin} row {row} names the image {image_id}, which {path} does not have.")
            listed.append((row, image))
        return origin, listed


def _is_published(path: Path) -> bool:
    return re.fullmatch(r"instances_[a-z]+\d{4}", path.stem) is not None


def _year_of(path: Path) -> str:
    return re.sub(r"\D", "", path.stem)


def _published_image_folder(path: Path) -> Path | None:
    """``instances_train2017.json`` describes the folder ``train2017``."""
    if not path.stem.startswith("instances_"):
        return None
    name = path.stem.removeprefix("instances_")
    above = Path(os.path.normpath(path.parent / ".."))
    return next(filter(Path.is_dir, (above / name, above / "images" / name, path.parent / name)), None)
