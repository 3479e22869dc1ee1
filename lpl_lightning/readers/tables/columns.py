"""Which columns of a table hold the labels, the splits, the groups and the boxes."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from lpl_lightning.data.catalog import column_key, split_named, usual_group_column
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.drawings import (
    Corners,
    Drawing,
    Shape,
    around_points,
    from_centre_and_size,
    from_corner_and_size,
    from_corners,
    number_in,
    stated_size,
)
from lpl_lightning.readers.survey import option_flags, words_in
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import Grid, mark_of
from lpl_lightning.readers.tables.opening import Table, TableOptions
from lpl_lightning.utilities.messages import LPLError, listing

_MOST_VALUES = 1000
_MANY_MARK_COLUMNS = 6
_ROWS_TO_JUDGE_BY = 10
_WORDS_IN_A_SENTENCE = 4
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


@dataclass
class Columns:
    """The part that each column plays. There is either a ``label`` column, or 0/1 columns in ``marks``."""

    split: int | None = None
    group: int | None = None
    label: int | None = None
    marks: list[int] = field(default_factory=list)


@dataclass
class _Contents:
    """The distinct cells of each column, as far as needed to tell its kind."""

    values: list[set[str]]
    num_rows: int

    @classmethod
    def of(cls, grid: Grid) -> "_Contents":
        contents = cls([set() for _ in grid.names], 0)
        rows = (cells for _, cells in grid.rows())
        for chunk in iter(lambda: list(islice(rows, 1000)), []):
            contents.num_rows += len(chunk)
            for values, cells in zip(contents.values, zip(*chunk, strict=True), strict=True):
                if len(values) <= _MOST_VALUES:
                    values.update(cells)
        return contents

    def holds_marks(self, column: int) -> bool:
        """A stray cell or two do not make it another kind of column: they are reported as mistakes."""
        marks = [mark_of(value) for value in self.values[column]]
        if None in marks:
            return "yes" in marks and marks.count(None) <= 2
        return "unsure" not in marks or "yes" in marks or "no" in marks

    def holds_names(self, column: int) -> bool:
        values = self.values[column] - {""}
        return len(values) >= 2 and not any(map(_is_fraction, values))

    def could_hold_classes(self, column: int) -> bool:
        """Classes recur."""
        most = self.num_rows - 1 if self.num_rows <= 20 else min(self.num_rows // 2, _MOST_VALUES)
        return self.holds_names(column) and len(self.values[column] - {""}) <= most


def _is_fraction(cell: str) -> bool:
    return not (number_in(cell) or 0.0).is_integer()


def training_columns(table: Table, options: TableOptions, task: Task | None, notes: list[str]) -> Columns:
    """Decide what each column of the first table means, and note what was not asked for by name."""
    grid = table.grid
    columns = Columns(split=_split_column(table, options, notes))
    others = _other_columns(table, columns)
    if options.label_columns is not None:
        columns.marks = list(dict.fromkeys(map(grid.named, options.label_columns)))
    elif options.label_column is not None:
        columns.label = grid.named(options.label_column)
    elif grid.known.label is not None:
        columns.label = grid.named(grid.known.label)
    elif not others:
        raise LPLError(f"{grid} has a column of images, but none of labels. Is its delimiter unusual?")
    elif len(others) == 1 and not _holds_group_ids(grid.names[others[0]]):
        columns.label = others[0]
    else:
        columns.label = grid.usual(column_names.LABEL, others)
    free = [column for column in others if column != columns.label and column not in columns.marks]
    columns.group = _group_column(grid, free, options)
    if columns.label is None and not columns.marks:
        _find_labels(grid, columns, [column for column in free if column != columns.group], task, notes)
    if columns.label is not None and options.label_column is None and grid.known.label is None:
        _check_guessed_label(grid, columns.label)
        if len(others) > 1:
            notes.append(f"Took the labels from the column {grid.names[columns.label]!r}.")
    if columns.group is not None and options.group_column is None:
        off = option_flags("LabelTable", "group_column", "none")
        notes.append(f"Took the column {grid.names[columns.group]!r} as groups, each kept in one split. Or: {off}.")
    return columns


def _check_guessed_label(grid: Grid, column: int) -> None:
    """Refuse measurements, captions, boxes and masks, and labels that another column denies."""
    name = grid.names[column]
    cure = option_flags("LabelTable", "label_column", name)
    cells = grid.first_cells(column)
    odd = list(filter(_is_fraction, cells))
    if column_names.LABEL_WORDS.isdisjoint([column_key(name), *words_in(name)]):
        odd += [cell for cell in cells if len(cell.split()) >= _WORDS_IN_A_SENTENCE and not re.search("[;|]", cell)]
    filled = sum(bool(row[column]) for row in grid.first_rows)
    if filled >= _ROWS_TO_JUDGE_BY and 2 * len(odd) > filled:
        raise LPLError(
            f"The column {name!r} of {grid} does not seem to hold classes: cells such as {odd[0][:40]!r} hardly "
            f"recur.\nAdd a column of class names or, if it does: {cure}."
        )
    presence = grid.usual(column_names.PRESENCE)
    if presence is not None and set(map(mark_of, grid.first_cells(presence))) == {"yes", "no"}:
        raise LPLError(
            f"In {grid}, the column {grid.names[presence]!r} seems to say that some rows' labels are absent.\n"
            f"Remove those rows or, to count them all: {cure}."
        )


def check_describes_images(table: Table, columns: Columns, *, groups_too: bool = True) -> None:
    """A table's only other column may as well hold captions, photographers or, with ``groups_too``, tracks."""
    if columns.label is None or table.grid.known.label is not None:
        return
    name = table.grid.names[columns.label]
    is_about_more = not _could_describe_the_image(name) or (groups_too and usual_group_column([name]))
    if is_about_more and column_key(name) not in column_names.LABEL_WORDS:
        cure = option_flags("LabelTable", "label_column", name)
        raise LPLError(f"The column {name!r} of {table.grid} does not seem to hold classes.\nIf it does: {cure}.")


def columns_like(table: Table, first: Table, model: Columns, options: TableOptions) -> Columns | None:
    """Find the first table's columns in another. Return None if it has no labels."""
    grid = table.grid
    first_names = first.grid.names
    columns = Columns(split=_split_column(table, options, []))
    if model.group is not None and grid.has(first_names[model.group]):
        columns.group = grid.named(first_names[model.group])
    others = [column for column in _other_columns(table, columns) if column != columns.group]
    new = [column for column in others if not first.grid.has(grid.names[column])]
    if model.label is not None:
        if grid.has(first_names[model.label]):
            columns.label = grid.named(first_names[model.label])
        elif len(others) == 1 and new:
            columns.label = new[0]
        else:
            columns.label = grid.usual(column_names.LABEL, new)
        return None if columns.label is None else columns
    wanted = [first_names[column] for column in model.marks]
    present = list(filter(grid.has, wanted))
    if not present and not new:
        return None
    extra = [column for column in new if _begins_with_marks(grid, column) and options.label_columns is None]
    if present != wanted or extra:
        raise LPLError(f"{grid} has other label columns than {first.grid}. Give both the same.")
    columns.marks = list(map(grid.named, wanted))
    return columns


def _other_columns(table: Table, columns: Columns) -> list[int]:
    taken = (table.image, columns.split)
    never = set(map(column_key, table.grid.known.never_labels))
    names = enumerate(table.grid.names)
    return [column for column, name in names if name and column not in taken and column_key(name) not in never]


def _split_column(table: Table, options: TableOptions, notes: list[str]) -> int | None:
    grid = table.grid
    if options.split_column is not None:
        return None if options.split_column == "none" else grid.named(options.split_column)
    column = grid.usual(column_names.SPLIT)
    if column is None:
        return _column_of_split_names(grid, options, notes)
    if column_key(grid.names[column]) not in column_names.DOUBTFUL_SPLIT:
        return column
    if any(split_named(cells[column]) for _, cells in grid.rows()):
        return column
    notes.append(f"Did not take splits from the column {grid.names[column]!r}, which never says train, val or test.")
    return None


def _column_of_split_names(grid: Grid, options: TableOptions, notes: list[str]) -> int | None:
    """Whatever its name, a column that says nothing but train and val or test holds the splits."""
    if len(grid.names) < 3 or not grid.first_rows:
        return None
    label_key = column_key(options.label_column or "label")
    for column, name in enumerate(grid.names):
        if not split_named(grid.first_rows[0][column]) or column_key(name) == label_key:
            continue
        splits = {split_named(cells[column]) for _, cells in grid.rows() if cells[column]}
        if None not in splits and {"train"} < splits:
            off = option_flags("LabelTable", "split_column", "none")
            notes.append(f"Took the splits from the column {name!r}. Or: {off}.")
            return column
    return None


def _group_column(grid: Grid, free: Sequence[int], options: TableOptions) -> int | None:
    if options.group_column is not None:
        return None if options.group_column == "none" else grid.named(options.group_column)
    if grid.known.group is not None:
        return grid.named(grid.known.group)

    def cells_of(name: str) -> list[str]:
        column = grid.named(name)
        # A 0/1 column "track" or "group" is a label.
        is_a_label = _begins_with_marks(grid, column) and not column_key(name).endswith("id")
        return [] if is_a_label else [cells[column] for _, cells in grid.rows()]

    name = usual_group_column([grid.names[column] for column in free], cells_of)
    return None if name is None else grid.named(name)


def _holds_group_ids(name: str) -> bool:
    """Unless they are the classes: telling individual animals apart is a common task."""
    return column_key(name) in ("patientid", "lesionid", "studyid", "caseid")


def _begins_with_marks(grid: Grid, column: int) -> bool:
    return all(map(mark_of, grid.first_cells(column)))


def _find_labels(grid: Grid, columns: Columns, free: list[int], task: Task | None, notes: list[str]) -> None:
    """No column has a label's usual name, so their contents have to tell."""
    if not free:
        raise _undecided(grid, [], [], list(range(len(grid.names))))
    contents = _Contents.of(grid)
    free = [column for column in free if not _is_bookkeeping(grid.names[column], contents.values[column])] or free
    marks = list(filter(contents.holds_marks, free))
    if all(contents.values[column] == {""} for column in marks):  # among ticked ones, a blank column is a label too
        marks = []
    rest = sorted(set(free) - set(marks))
    named = [column for column in rest if not column_names.LABEL_WORDS.isdisjoint(words_in(grid.names[column]))]
    rivals = [
        column
        for column in rest
        if contents.could_hold_classes(column) and _could_describe_the_image(grid.names[column])
    ]
    possible = grid.usual(column_names.POSSIBLE_LABEL, rest)
    if possible is not None:
        named = [possible]
    if not marks:
        likely = named or [
            column for column in rest if len(rest) == 1 and _could_describe_the_image(grid.names[column])
        ]
        if len(likely) != 1:
            raise _undecided(grid, likely or rivals, marks, free)
        columns.label = likely[0]
        return
    if len(marks) == 1:  # it is more likely a flag than the label, whatever the other column holds
        rivals = [
            column for column in rest if _could_describe_the_image(grid.names[column]) and contents.holds_names(column)
        ]
    elif len(marks) < _MANY_MARK_COLUMNS:
        named += [column for column in marks if column_key(grid.names[column]) in column_names.LABEL_WORDS]
    if named or (rivals and not _are_surely_labels(grid, marks)):
        raise _undecided(grid, named or rivals, marks, free)
    if len(marks) == 1 and task != "multi_label" and _is_two_classes(contents.values[marks[0]]):
        columns.label = marks[0]
        return
    names = [grid.names[column] for column in marks]
    if len(set(names)) < len(names):
        raise LPLError(f"{grid} has two label columns of one name. Rename one.")
    columns.marks = marks
    pick = option_flags("LabelTable", "label_columns", "NAME,NAME")
    notes.append(f"Took the 0/1 column(s) {listing(map(repr, names))} as labels. To pick some: {pick}.")
    if rest:
        notes.append(f"Passed over the column(s) {listing(repr(grid.names[at]) for at in rest)}, which are not 0/1.")


def _is_bookkeeping(name: str, values: set[str]) -> bool:
    key = column_key(name)
    return key in column_names.BOOKKEEPING or (key in column_names.REMARKS and values == {""})


def _is_two_classes(values: set[str]) -> bool:
    return len(values) == 2 and set(map(mark_of, values)) == {"yes", "no"}


def _could_describe_the_image(name: str) -> bool:
    """Tell whether a column could be about what the image shows."""
    return column_names.CIRCUMSTANCES.isdisjoint(words_in(name))


def _are_surely_labels(grid: Grid, marks: list[int]) -> bool:
    """Flags are few, or named like ``is_blurry``. Labels are many, or exactly one of them is set in each row."""
    flags = [column for column in marks if words_in(grid.names[column])[:1] in (["is"], ["has"])]
    if 2 * len(flags) >= len(marks):
        return False
    if len(marks) >= _MANY_MARK_COLUMNS:
        return True
    set_per_row = {sum(mark_of(cells[column]) == "yes" for column in marks) for cells in grid.first_rows}
    varies = any(len(grid.first_cells(column)) > 1 for column in marks)
    return len(marks) > 1 and set_per_row == {1} and varies


def _undecided(grid: Grid, likely: list[int], marks: list[int], free: list[int]) -> LPLError:
    names = listing((repr(grid.names[column]) for column in free), 20)
    cure = option_flags("LabelTable", "label_column", grid.names[likely[0]] if likely else "NAME")
    if not marks:
        return LPLError(f"{grid} has no clear label column among {names}.\nName it, as in: {cure}.")
    picked = ",".join(grid.names[column] for column in marks) if len(marks) <= 20 else "NAME,NAME"
    return LPLError(
        f"Cannot tell which of the columns {names} of {grid} hold the labels.\n"
        f"Name one with classes: {cure}, or the 0/1 columns: {option_flags('LabelTable', 'label_columns', picked)}."
    )


def split_in_row(table: Table, row: int, column: int, cells: list[str]) -> str:
    cell = cells[column]
    split = split_named(cell)
    if split is None and column_key(table.grid.names[column]) == "isvalid":
        split = {"yes": "val", "no": "train", "blank": "train"}.get(mark_of(cell) or "")
    if split is None:
        raise LPLError(
            f"{table.grid} row {row} has the split {cell!r}, not train, val or test.\n"
            f"Correct it, or ignore the column: {option_flags('LabelTable', 'split_column', 'none')}."
        )
    return split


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
    for meaning, convert, usual_names in _OTHER_FORMS:
        if places := _places(keys, usual_names):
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
