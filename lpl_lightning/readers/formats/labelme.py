"""LabelMe's JSON files, one for each image."""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from lpl_lightning.data.catalog import plain_name
from lpl_lightning.readers.drawings import Corners, Drawing, Shape, around_points, numbers, stated_size
from lpl_lightning.readers.examples import Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.sidecars import Sidecar, SidecarImages, add_sidecars, files_like, sidecar_images
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import parse_json, peek_text, read_label_text
from lpl_lightning.utilities.messages import LPLError

_NO_CLASS = ("", "__ignore__", "_background_")


class LabelMe(LabelFileReader):
    """A JSON file for each image, beside it or in a folder of their own.

    An image's labels are those of its shapes or, where no file has shapes, its ticked flags. Splits come from
    ``train.txt``, ``val.txt`` and ``test.txt``, or from the folders' names. Images without a file are left out.
    """

    layout = "LabelMe"

    def label_files(self, survey: Survey) -> list[Path]:
        return files_like(survey, ".json", _begins_like_labelme)

    def list_examples(self, found: Examples) -> None:
        outlined: list[Callable[[], Drawing]] = []
        add_sidecars(found, self.label_files(found.survey), partial(_read, sidecar_images(found.survey), outlined))
        with_shapes = set(outlined)
        for row in found.rows if with_shapes else ():
            if row.drawing not in with_shapes:  # its names are flags
                row.labels = ()
        found.declare_all_classes()
        found.task = found.survey.task or found.task


def _begins_like_labelme(path: Path) -> bool:
    text = peek_text(path)
    return '"shapes"' in text and ('"imagePath"' in text or '"points"' in text)


def _read(pairing: SidecarImages, outlined: list[Callable[[], Drawing]], path: Path) -> Sidecar | None:
    """Give the names of the shapes, and add the drawing to ``outlined``. Without shapes, give the ticked flags."""
    if not pairing.images_of(str(path)) and not _begins_like_labelme(path):
        return None
    document = parse_json(read_label_text(path, []), path)
    try:
        shapes = [(plain_name(str(shape["label"] or "")), shape) for shape in document["shapes"]]
        flags = [plain_name(name) for name, ticked in (document.get("flags") or {}).items() if ticked]
        named = os.path.normpath(path.parent / (document.get("imagePath") or "").replace("\\", "/"))
    except (TypeError, AttributeError, KeyError):
        raise LPLError(f"{path} (not laid out as LabelMe saves it)") from None
    shapes = [(name, shape) for name, shape in shapes if name not in _NO_CLASS]
    size = stated_size(document.get("imageWidth"), document.get("imageHeight"))

    def drawing() -> Drawing:
        return Drawing(
            [Shape([name], _corners(own.get("shape_type"), own.get("points"))) for name, own in shapes], size
        )

    if shapes:
        outlined.append(drawing)
    names = [name for name, _ in shapes] or [name for name in flags if name not in _NO_CLASS]
    return Sidecar(names, drawing, [image for image in pairing.images_of(named) if os.path.normpath(image) == named])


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
