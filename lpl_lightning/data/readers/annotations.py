"""The JSON that COCO and iNaturalist share: images, categories, and annotations that join them."""

import json
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data.readers.text import read_text
from lpl_lightning.errors import LPLError, first_line


class Annotated(NamedTuple):
    class_names: list[str]  # by category id
    images: dict[str, tuple[str, list[str]]]  # image id -> its path and class names


def read_annotations(
    path: Path, image_dir: Path, counts: Callable[[dict[str, Any]], bool] = lambda annotation: True
) -> Annotated:
    """Read one file. Annotations for which ``counts`` is false give no label."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LPLError(f"{path} is not valid JSON: {first_line(error)}.") from error
    try:
        categories = sorted(document["categories"], key=lambda category: category["id"])
        uses = Counter(str(category["name"]) for category in categories)
        names = {
            category["id"]: name if uses[name := str(category["name"])] == 1 else f"{name} ({category['id']})"
            for category in categories
        }
        images: dict[str, tuple[str, list[str]]] = {
            str(image["id"]): (os.path.join(image_dir, image["file_name"].replace("\\", "/")), [])
            for image in document["images"]
        }
        if len(images) < len(document["images"]) or len(names) < len(categories):
            raise LPLError(f"{path} uses one id for two images or two categories. Make the ids unique.")
        for annotation in document.get("annotations", ()):
            image, category = str(annotation["image_id"]), annotation["category_id"]
            if image not in images or category not in names:
                what = f"image {image}" if image not in images else f"category {category}"
                raise LPLError(f"{path} has an annotation of {what}, which it does not list.")
            if counts(annotation) and names[category] not in images[image][1]:
                images[image][1].append(names[category])
    except KeyError as error:
        raise LPLError(f"{path} lacks the key {error}, which COCO and iNaturalist files have.") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise LPLError(f"{path} is not laid out like a COCO or iNaturalist file: {first_line(error)}.") from error
    return Annotated(list(names.values()), images)
