"""Tables with a row for each box or point: which columns hold it, and in what form."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.drawings import (
    Corners,
    Drawing,
    Shape,
    around_points,
    from_centre_and_size,
    from_corner_and_size,
    from_corners,
    stated_size,
)
from lpl_lightning.readers.tables.grid import Grid
from lpl_lightning.utilities.errors import LPLError, listing

_LEFT = ("xmin", "minx", "x0", "x1", "left", "xtl")
_TOP = ("ymin", "miny", "y0", "y1", "top", "ytl")
_RIGHT = ("xmax", "maxx", "x2", "x1", "right", "xbr")
_BOTTOM = ("ymax", "maxy", "y2", "y1", "bottom", "ybr")
_CENTRE_X = ("xcenter", "xcentre", "centerx", "centrex", "cx", "xc")
_CENTRE_Y = ("ycenter", "ycentre", "centery", "centrey", "cy", "yc")
_WIDTH = ("w", "width")
_HEIGHT = ("h", "height")
_PREFIXES = ("bbox", "box", "")
_FORMS = (
    ("left, top, right and bottom", from_corners, (_LEFT, _TOP, _RIGHT, _BOTTOM)),
    ("centre, width and height", from_centre_and_size, (_CENTRE_X, _CENTRE_Y, _WIDTH, _HEIGHT)),
    ("left, top, width and height", from_corner_and_size, ((*_LEFT, "x"), (*_TOP, "y"), _WIDTH, _HEIGHT)),
)
_POINT = "centre"
_OTHER_FORMS = (
    ("left, top, width and height", from_corner_and_size, [("bbox",)]),  # as in COCO
    (_POINT, around_points, [("column", "col"), ("row",)]),  # as CoralNet exports them
    (_POINT, around_points, [("x",), ("y",)]),
)
_LARGEST_SHARE = 1.5  # a box that is given in shares of the sides may reach past the edge


class BoxColumns(NamedTuple):
    """Four columns, two for a point, or one whose cells hold four numbers.

    Attributes:
        places: The columns.
        meaning: What the numbers are, in words.
        convert: Turns them into corners.
        image_size: The columns of the image's width and height, if there are any.
    """

    places: list[int]
    meaning: str
    convert: Callable[[Sequence[str]], Corners]
    image_size: list[int]

    def corners(self, cells: Sequence[str]) -> Corners | None:
        """Return None for a row without a box. Cells that are not numbers raise a ValueError."""
        values = [cells[place] for place in self.places]
        if len(values) == 1:
            values = re.findall(r"[^\s,;\[\]()\"']+", values[0])
        if all(value.casefold() in ("", "na", "nan") for value in values):
            return None
        return self.convert(values)


def box_columns(grid: Grid) -> BoxColumns | None:
    """Find them by their names. Those that begin with ``bbox`` come first, as a bare ``width`` may be the image's."""
    keys = list(map(column_key, grid.names))
    for prefix in _PREFIXES:
        for meaning, convert, spellings in _FORMS:
            first, *others = spellings  # a header such as Bbox [x,y,w,h] has the prefix only once
            wanted = [[*(prefix + name for name in names), *names] for names in others]
            places = _places(keys, [[prefix + name for name in first], *wanted])
            if places:
                return BoxColumns(places, meaning, convert, _image_size(keys, places))
    for meaning, convert, spellings in _OTHER_FORMS:
        if places := _places(keys, spellings):
            return BoxColumns(places, meaning, convert, _image_size(keys, places))
    return None


def _image_size(keys: list[str], taken: list[int]) -> list[int]:
    free = ["" if place in taken else key for place, key in enumerate(keys)]
    explicit = _places(free, [("imagewidth", "imgwidth"), ("imageheight", "imgheight")])
    return explicit or _places(free, [("width",), ("height",)])


def _places(keys: list[str], spellings: Sequence[Sequence[str]]) -> list[int]:
    """Return a different column for each list of names, or nothing."""
    places: list[int] = []
    for names in spellings:
        free = [keys.index(name) for name in names if name in keys and keys.index(name) not in places]
        if not free:
            return []
        places.append(free[0])
    return places


def drawing_of_rows(grid: Grid, patch_size: int | None, notes: list[str]) -> Callable[[list[str]], Drawing]:
    """Return what gives a row's box, in the unit that most rows have."""
    boxes = box_columns(grid)
    if boxes is None:
        raise LPLError(f"{grid} has no box columns, such as xmin, ymin, xmax and ymax. Give all tables the same.")
    if patch_size and boxes.meaning != _POINT:
        raise LPLError(f"patch_size is for points, but {grid} has boxes. Leave it out.")
    small = []
    for _, cells in grid.rows():
        with suppress(ValueError):  # the row is reported when it is read
            if (corners := boxes.corners(cells)) and any(corners):
                small.append(max(corners) <= _LARGEST_SHARE)
    is_relative = 2 * sum(small) > len(small)  # a stray row, such as a total, changes nothing
    names = listing(repr(grid.names[place]) for place in boxes.places)
    notes.append(
        f"Took {names} as each box's {boxes.meaning}, in {'shares of the image' if is_relative else 'pixels'}."
    )
    patch = (patch_size or 0) if boxes.meaning == _POINT else None

    def drawing(cells: list[str]) -> Drawing:
        size = stated_size(*(cells[place] for place in boxes.image_size)) if boxes.image_size else None
        return Drawing([Shape((), boxes.corners(cells))], size, is_relative, patch)

    return drawing


def without_box_names(grid: Grid) -> Grid:
    """Columns without a name are never taken for labels or groups."""
    boxes = box_columns(grid)
    taken = [] if boxes is None else boxes.places + boxes.image_size
    return replace(grid, names=["" if place in taken else name for place, name in enumerate(grid.names)])
