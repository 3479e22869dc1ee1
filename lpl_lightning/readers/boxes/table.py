"""Tables with a row for each box: which columns hold it, and in what form."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from lpl_lightning.data.class_names import column_key
from lpl_lightning.data.drawings import (
    Corners,
    Drawing,
    Shape,
    from_centre_and_size,
    from_corner_and_size,
    from_corners,
    stated_size,
)
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.boxes.placing import BoxedImage, BoxListing
from lpl_lightning.readers.locate import locate_all, locator_for
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables.cells import names_in_cells
from lpl_lightning.readers.tables.collecting import split_in_row
from lpl_lightning.readers.tables.columns import Columns, columns_like, training_columns
from lpl_lightning.readers.tables.grid import Grid
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.readers.tables.opening import Table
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
_LARGEST_SHARE = 1.5  # a box that is given in shares of the sides may reach past the edge
_BoxRows = list[tuple[int, list[str], Corners | None]]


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


def read_box_tables(survey: Survey, options: LabelTable, task: Task | None, *, labelled: bool) -> BoxListing | None:
    """Return None if the table has no box columns. Without ``labelled``, the shapes keep their rows as cells."""
    found = BoxListing("label table")
    try:
        tables = options.tables(survey, found.notes)
    except LPLError:
        if labelled:
            raise
        return None  # it may be a plain list of images
    if box_columns(tables[0][1].grid) is None:
        return None
    first = _without_boxes(tables[0][1])
    model = training_columns(first, options, task, found.notes) if labelled else Columns()
    if model.marks:
        cure = option_flags("LabelTable", "label_column", "NAME")
        raise LPLError(f"The boxes of {first.grid} need a column of class names, not 0/1 columns. Name it: {cure}.")
    if not labelled and len(tables) == 1:
        found.cell_names = tables[0][1].grid.names
    for place, (split, table) in enumerate(tables):
        columns = columns_like(_without_boxes(table), first, model, options) if place and labelled else model
        if columns is None:
            found.notes.append(f"Left out {table.grid}, which has no labels.")
        else:
            _add_table(found, survey, options, task, table, split, columns)
    if labelled:
        _check_apart(found)
    return found


def _boxes_of(table: Table) -> BoxColumns:
    boxes = box_columns(table.grid)
    if boxes is None:
        raise LPLError(f"{table.grid} has no box columns, such as xmin, ymin, xmax and ymax. Give all tables the same.")
    return boxes


def _without_boxes(table: Table) -> Table:
    """Columns without a name are never taken for labels or groups."""
    boxes = _boxes_of(table)
    names = ["" if place in boxes.places + boxes.image_size else name for place, name in enumerate(table.grid.names)]
    return replace(table, grid=replace(table.grid, names=names))


def _add_table(
    found: BoxListing,
    survey: Survey,
    options: LabelTable,
    task: Task | None,
    table: Table,
    split: str,
    columns: Columns,
) -> None:
    boxes = _boxes_of(table)
    rows = _rows_with_corners(table, boxes, found.problems)
    small = [max(corners) <= _LARGEST_SHARE for _, _, corners in rows if corners and any(corners)]
    is_relative = 2 * sum(small) > len(small)  # a stray row, such as a total, changes nothing
    names = listing(repr(table.grid.names[place]) for place in boxes.places)
    note = f"Took {names} as each box's {boxes.meaning}, in {'shares of the image' if is_relative else 'pixels'}."
    found.notes += [] if note in found.notes else [note]

    shapes: dict[tuple[str, str], list[Shape]] = {}
    sizes = {}
    for shape, cells in _shapes(rows, table, columns, options, task, found.notes):
        own_split = split if columns.split is None else split_in_row(table, shape.row, columns.split, cells)
        key = (own_split, cells[table.image])
        shapes.setdefault(key, []).append(shape)
        sizes[key] = stated_size(*(cells[place] for place in boxes.image_size)) if boxes.image_size else None
    for own_split in dict.fromkeys(name for name, _ in shapes):
        keys = [key for key in shapes if key[0] == own_split]
        folder_hint = own_split if columns.split is not None else table.split or own_split
        locator = locator_for(survey, table.grid.path, [entry for _, entry in keys], folder_hint, options.image_dir)
        for key, path in zip(keys, locate_all(locator, table.grid.path, "LabelTable", found.problems), strict=True):
            if path is not None:
                drawing = Drawing(shapes[key], sizes[key], is_relative)
                found.images.append(BoxedImage(path, drawing, own_split, str(table.grid)))


def _rows_with_corners(table: Table, boxes: BoxColumns, problems: list[str]) -> _BoxRows:
    rows = []
    for row, cells in table.grid.rows():
        try:
            if not cells[table.image]:
                raise ValueError("no image is named")
            rows.append((row, cells, boxes.corners(cells)))
        except ValueError as error:
            problems.append(f"{table.grid} row {row}: {error}")
    return rows


def _shapes(
    rows: _BoxRows, table: Table, columns: Columns, options: LabelTable, task: Task | None, notes: list[str]
) -> list[tuple[Shape, list[str]]]:
    """Return each row's shape and cells. In labelled data, boxes without a label are left out."""
    if columns.label is None:
        return [(Shape((), corners, row, cells=cells), cells) for row, cells, corners in rows]
    labels = {cells[columns.label] for _, cells, _ in rows} - {"", *options.not_labelled()}
    names, _ = names_in_cells(labels, options.label_separator, plural=False, task=task, origin=table.grid)
    shapes = []
    for row, cells, corners in rows:
        if names.get(cells[columns.label]):
            group = None if columns.group is None else cells[columns.group]
            shapes.append((Shape(names[cells[columns.label]], corners, row, group), cells))
    if len(shapes) < len(rows):
        notes.append(f"Left out {len(rows) - len(shapes)} row(s) of {table.grid} without a label.")
    return shapes


def _check_apart(found: BoxListing) -> None:
    splits: dict[str, str] = {}
    for image in found.images:
        other = splits.setdefault(image.path, image.split)
        if other != image.split:
            raise LPLError(
                f"{image.origin} row {image.drawing.shapes[0].row} puts a box of {image.path} in {image.split}, but "
                f"others are in {other}.\nKeep each image in one split or, if a column says so, ignore it: "
                f"{option_flags('LabelTable', 'split_column', 'none')}."
            )
