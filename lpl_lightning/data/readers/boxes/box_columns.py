"""Which columns of a table hold a box, and in what form."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lpl_lightning.data.drawings import Corners, from_centre_and_size, from_corner_and_size, from_corners
from lpl_lightning.data.readers.tables.grid import Grid, column_key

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


class BoxColumns(NamedTuple):
    """Four columns, or one whose cells hold four numbers.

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
            places = _places(keys, [[prefix + name for name in names] for names in spellings])
            if places:
                return BoxColumns(places, meaning, convert, _image_size(keys, places))
    places = _places(keys, [("bbox",)])
    if places:  # as in COCO
        return BoxColumns(places, "left, top, width and height", from_corner_and_size, _image_size(keys, places))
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
