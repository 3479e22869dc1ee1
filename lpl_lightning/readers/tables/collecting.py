"""From the rows of tables to the images of each split."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from pathlib import Path

from lpl_lightning.data.catalog import split_named
from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.locate import AmbiguousNameError, Locator, check_ambiguity, locator_for
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables.cells import Names, mark_of
from lpl_lightning.readers.tables.columns import Columns
from lpl_lightning.readers.tables.grid import Grid
from lpl_lightning.readers.tables.opening import Table
from lpl_lightning.utilities.errors import LPLError, listing

MARK_SEPARATOR = "\0"

Meaning = tuple[Names, Names]
"""The classes that a row's label cells give, and those that they leave unknown."""
Entry = tuple[Meaning, int, str | None, str]
"""An image's labels, its first row, its group and its table."""


@dataclass
class _SplitRows:
    """One split's rows in one table. A label is a cell's text or, with 0/1 columns, the row's marks."""

    table: Table
    split: str
    folder_hint: str
    numbers: list[int] = field(default_factory=list)
    images: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    groups: list[str | None] = field(default_factory=list)


class RowCollector:
    """Gathers rows first, since what a label cell means can depend on all the others.

    Attributes:
        labels: Each distinct label, with the table and the row in which it is first seen.
        problems: Rows that cannot be used.
        unlabelled: The rows of images that are not labelled yet, by table.
    """

    def __init__(self, not_labelled: Collection[str] = ()) -> None:
        self._not_labelled = not_labelled
        self.unlabelled: dict[Grid, list[int]] = {}
        self.labels: dict[str, tuple[str, Table, int]] = {}
        self.problems: list[str] = []
        self._parts: list[_SplitRows] = []

    def add(self, table: Table, split: str, columns: Columns) -> None:
        """Add a table's rows. They belong to ``split`` unless a column says otherwise."""
        label_of = itemgetter(columns.label) if columns.label is not None else partial(_marks_in, columns.marks)
        parts: dict[str, _SplitRows] = {}
        for row, cells in table.grid.rows():
            if columns.label is not None and cells[columns.label] in self._not_labelled:
                self.unlabelled.setdefault(table.grid, []).append(row)
                continue
            if columns.split is not None:
                split = split_in_row(table, row, columns.split, cells)
            if not cells[table.image]:
                self.problems.append(f"{table.grid} row {row}: no image is named")
                continue
            if split not in parts:
                folder_hint = split if columns.split is not None else table.split or split
                parts[split] = _SplitRows(table, split, folder_hint)
            label = label_of(cells)
            if label not in self.labels:
                self.labels[label] = (label, table, row)
            part = parts[split]
            part.numbers.append(row)
            part.images.append(cells[table.image])
            part.labels.append(self.labels[label][0])  # one copy for all rows
            part.groups.append(None if columns.group is None else cells[columns.group])
        for earlier in self._parts:
            if earlier.split in parts and earlier.table.split != table.split:
                raise LPLError(
                    f"{table.grid} and {earlier.table.grid} both have rows of the {earlier.split} split. "
                    "Keep them in one table."
                )
        self._parts += parts.values()

    def images(
        self, survey: Survey, meanings: dict[str, Meaning], image_dir: str | Path | None, notes: list[str]
    ) -> dict[str, dict[str, Entry]]:
        """Find the files, and return each split's images with the labels of all their rows."""
        images: dict[str, dict[str, Entry]] = {}
        repeated: list[int] = []
        for part in self._parts:
            locator = locator_for(survey, part.table.grid.path, part.images, part.folder_hint, image_dir)
            repeated += self._merge(part, locator, meanings, images.setdefault(part.split, {}))
        _check_apart(images)
        if repeated:
            notes.append(f"Counted once the {len(repeated)} row(s) that repeat another: {listing(repeated)}.")
        return images

    def _merge(
        self, part: _SplitRows, locator: Locator, meanings: dict[str, Meaning], entries: dict[str, Entry]
    ) -> list[int]:
        """Add the rows to ``entries``, and return those that say nothing new."""
        origin = str(part.table.grid)
        repeated = []
        ambiguous = []
        for row, cell, label, group in zip(part.numbers, part.images, part.labels, part.groups, strict=True):
            meaning = meanings[label]
            try:
                image = locator.find(cell)[0]
            except AmbiguousNameError as error:
                image = _in_class_folder(locator, cell, meaning[0])
                if not image:
                    ambiguous.append(f"{origin} row {row}: {error}")
                    continue
            if image not in entries:
                entries[image] = (meaning, row, group, origin)
                continue
            earlier, first_row, first_group, first_origin = entries[image]
            merged = (_union(earlier[0], meaning[0]), _union(earlier[1], meaning[1]))
            if merged == earlier:
                repeated.append(row)
            entries[image] = (merged, first_row, first_group or group, first_origin)
        check_ambiguity(ambiguous, len(part.images), "LabelTable")
        self.problems += ambiguous
        return repeated


def _marks_in(columns: Sequence[int], cells: list[str]) -> str:
    """Join a row's 0/1 cells. One text takes a fraction of the memory of a tuple."""
    return MARK_SEPARATOR.join([cells[column] for column in columns])


def _union(first: Names, second: Names) -> Names:
    return tuple(dict.fromkeys(first + second))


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


def _in_class_folder(locator: Locator, cell: str, names: Names) -> str:
    """Class folders often reuse file names. Return the file that lies in the folder of the row's class, or ""."""
    if len(names) != 1:
        return ""
    try:
        image, exists = locator.find(f"{names[0]}/{cell}")
    except AmbiguousNameError:
        return ""
    return image if exists and names[0] in Path(image).parts else ""


def _check_apart(images: dict[str, dict[str, Entry]]) -> None:
    splits = list(images)
    for place, split in enumerate(splits):
        for other in splits[:place]:
            shared = next(filter(images[other].__contains__, images[split]), None)
            if shared is None:
                continue
            _, row, _, origin = images[split][shared]
            raise LPLError(
                f"{origin} row {row} puts {shared} in {split}, but it is also in {other} "
                f"(row {images[other][shared][1]}). Keep each image in one split."
            )
