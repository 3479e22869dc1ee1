"""The JSON that COCO and iNaturalist share: images, categories, and annotations that join them."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.drawings import Corners, Drawing, Shape, around_points, from_corner_and_size, stated_size
from lpl_lightning.data.groups import usual_group_column
from lpl_lightning.data.readers.text import PEEK_BYTES, parse_json, peek_text, read_text
from lpl_lightning.errors import LPLError, first_line


@dataclass(slots=True)
class AnnotatedImage:
    file_name: str
    names: list[str] = field(default_factory=list)
    group: str | None = None
    size: tuple[Any, Any] = (None, None)
    objects: list[tuple[str, Any, Any]] = field(default_factory=list)  # the class, and the box or else the outline

    def drawing(self) -> Drawing:
        shapes = [Shape([name], _corners(box, outline)) for name, box, outline in self.objects]
        return Drawing(shapes, stated_size(*self.size))


@dataclass
class Annotated:
    class_names: list[str]  # in the order of the category ids
    images: dict[str, AnnotatedImage]  # by id
    group_key: str | None = None  # such as the seq_id of camera traps
    has_regions: bool = True

    @property
    def has_labels(self) -> bool:
        return any(image.names for image in self.images.values())

    @property
    def notes(self) -> list[str]:
        if self.group_key is None:
            return []
        return [f"Took the images' {self.group_key!r} as groups, each kept in one split."]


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
    try:
        return _annotated(path, document)
    except KeyError as error:
        raise LPLError(f"{path} lacks the key {error}, which COCO and iNaturalist files have.") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise LPLError(f"{path} is not laid out like a COCO or iNaturalist file: {first_line(error)}.") from error


def _annotated(path: Path, document: dict[str, Any]) -> Annotated:
    annotations = document.get("annotations") or []
    categories = document["categories"] if annotations else document.get("categories") or []
    limits.check_rows(max(len(document["images"]), len(annotations)), path)
    used = {annotation["category_id"] for annotation in annotations}
    categories = [
        category for category in categories if category["id"] in used or not _is_heading(category, categories)
    ]
    if any(category["name"] in (None, "") for category in categories):
        raise LPLError(f"{path} has a category without a name. Give it one.")
    names = _category_names(categories)
    images = {str(image["id"]): _image(image) for image in document["images"]}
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
        image.objects.append((names[category_id], *_region(annotation)))
    entries = document["images"]
    group_key = usual_group_column(
        list(entries[0]) if images else [], lambda key: [entry.get(key) for entry in entries]
    )
    if group_key is not None:
        for image, entry in zip(images.values(), entries, strict=True):
            group = entry.get(group_key)
            image.group = "" if group is None else str(group)
    has_regions = any(annotation.get("bbox") or annotation.get("segmentation") for annotation in annotations)
    return Annotated(list(names.values()), images, group_key, has_regions)


def _image(entry: dict[str, Any]) -> AnnotatedImage:
    return AnnotatedImage(entry["file_name"].replace("\\", "/"), size=(entry.get("width"), entry.get("height")))


def _region(annotation: dict[str, Any]) -> tuple[Any, Any]:
    """Return the box or else the outline of a single object. Outlines are large, and are kept only where needed."""
    if annotation.get("iscrowd") or annotation.get("ignore"):
        return None, None
    if annotation.get("bbox"):
        return annotation["bbox"], None
    return None, annotation.get("segmentation")


def _corners(box: Any, outline: Any) -> Corners | None:
    if box:
        return from_corner_and_size(box)
    if isinstance(outline, list) and any(outline) and all(isinstance(polygon, list) for polygon in outline):
        return around_points(value for polygon in outline for value in polygon)
    return None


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
