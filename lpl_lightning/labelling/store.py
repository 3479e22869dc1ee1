"""The label table: read as ``lpl fit`` reads it, and written back with all else that it holds.

Each change starts from the file as it is then, and is complete before it is reported.
"""

import codecs
import csv
import hashlib
import json
import os
import random
import threading
import time
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from lpl_lightning.data.catalog import column_key, plain_name, split_named
from lpl_lightning.functional.targets import Task
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.readers import LabelTable
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.columns import check_describes_images, training_columns
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Names, as_label_cell, names_in_cells
from lpl_lightning.readers.tables.opening import open_tables
from lpl_lightning.readers.text import lines_of, read_label_text
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError

_LONGEST_NAME = 200
_MOST_STEPS = 50


class Sheet:
    """One version of the table. A file that is missing or empty is a table without rows.

    An empty cell means that the image has no label yet. In a multi-label table it means that none of the labels apply,
    and ``?`` that the image has not been labelled.

    Attributes:
        task: The one given, or else multi-label if an image has several labels.
        content: The bytes that it was read from.
        header: The columns' names.
        label_column: Where the labels are, if a column holds class names. Otherwise an edit adds one.
        labels: The classes of each labelled image, in the table's order.
        groups: The patient, track or other group of each image, or a blank.
    """

    def __init__(self, path: Path, folder: ImageFolder, task: Task | None) -> None:
        self.path = path
        self.header = ["image"]
        self.label_column: int | None = None
        self.folder = folder
        self.content = _content_of(path)
        self._delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        self._titles: list[list[str]] = []
        self._rows: list[list[str]] = []
        self._image_column = 0
        self._split_column: int | None = None
        self._group_column: int | None = None
        if self.content.removeprefix(codecs.BOM_UTF8).strip():
            self._read_cells(task)
        self._images = folder.names_in(self._cells(self._image_column), path)
        self._separator = ""
        self.task, self.labels = self._read_labels(task)
        self.groups = dict(zip(self._images, self._cells(self._group_column), strict=True))

    def is_outdated(self) -> bool:
        return _content_of(self.path) != self.content

    def splits(self) -> dict[str, str | None]:
        """Return each listed image's split, if the table has a column of them."""
        return dict(zip(self._images, map(split_named, self._cells(self._split_column)), strict=True))

    def values_of(self, column: str) -> dict[str, str]:
        """Return each image's cell in that column. ``folder`` needs no such column."""
        keys = list(map(column_key, self.header))
        if column_key(column) in keys:
            return dict(zip(self._images, self._cells(keys.index(column_key(column))), strict=True))
        if column == "folder":
            return {image: os.path.dirname(self.folder.path(image)) for image in self.folder.names}
        raise LPLError(f"{self.path} has no column {column}. Give a table of the images that has it as --labels.")

    def images_by_value(self, column: str) -> dict[str, list[str]]:
        """Return the folder's images that have each value in that column."""
        images: dict[str, list[str]] = {}
        for image, value in self.values_of(column).items():
            if value and image in self.folder.index:
                images.setdefault(value, []).append(image)
        return images

    def members(self, column: str | None) -> dict[str, list[str]]:
        """Return, for each image with a value in that column, all that have the value."""
        return {image: own for own in (self.images_by_value(column).values() if column else ()) for image in own}

    def edit(self, changes: Mapping[str, Names | None]) -> bytes:
        """Give these images these labels, or take their labels away, and return the file's new content."""
        if self.label_column is None:
            self.label_column = self._add_column("labels" if self.task == "multi_label" else "label")
        self._add_rows([image for image, names in changes.items() if names is not None])
        self._drop_bare_rows({image for image, names in changes.items() if names is None})
        self.labels = {image: names for image, names in {**self.labels, **changes}.items() if names is not None}
        for row, cell in zip(self._rows, self._label_cells(changes), strict=True):
            row[self.label_column] = cell

        line_end = "\r\n" if b"\r" in self.content else "\n"
        text = files.csv_text(
            [*self._titles, self.header, *self._rows], delimiter=self._delimiter, lineterminator=line_end
        )
        return text.encode("utf-8-sig" if self.content.startswith(codecs.BOM_UTF8) else "utf-8")

    def _read_cells(self, task: Task | None) -> None:
        options = LabelTable(image_dir=self.folder.root)
        tables = open_tables(Survey(self.path), self.path, options, [])
        if not tables:
            raise LPLError(f"{self.path} has no column of images. Give it the header image,label.")
        grid = tables[0].grid
        if not grid.header_lines or grid.known.label is not None:
            raise LPLError(f"{self.path} is not a CSV file with a header. Give it a first line such as image,label.")
        list(grid.rows())  # raises at a damaged row, before anything is written over it
        self._image_column = tables[0].image
        try:
            columns = training_columns(tables[0], options, task, [])
            check_describes_images(tables[0], columns)
        except LPLError:  # there are no labels yet, and no column of sites or tracks is written over
            columns = training_columns(tables[0], LabelTable(label_column=grid.names[self._image_column]), task, [])
            columns.label = None
        self.label_column, self._split_column, self._group_column = columns.label, columns.split, columns.group
        self._delimiter = grid.delimiter
        text = read_label_text(self.path, [])
        reader = csv.reader(lines_of(text), delimiter=grid.delimiter, skipinitialspace=f'{grid.delimiter} "' in text)
        while reader.line_num < grid.header_lines:
            self._titles.append(next(reader))
        self.header = self._titles.pop()
        while (row := next(reader, None)) is not None:  # the cells are written back as they are, spaces included
            if any(map(str.strip, row)) and row != self.header:
                self._rows.append((row + [""] * len(self.header))[: len(self.header)])

    def _cells(self, column: int | None) -> list[str]:
        return ["" if column is None else row[column].strip() for row in self._rows]

    def _meanings(self, cells: list[str], task: Task | None) -> tuple[dict[str, Names], str]:
        """Return the names that these label cells give each image, and the separator that they use."""
        header = "" if self.label_column is None else self.header[self.label_column]
        is_plural = column_key(header) in column_names.PLURAL_LABEL
        names_of, separator = names_in_cells(set(cells), None, plural=is_plural, task=task, origin=self.path)
        labels: dict[str, Names] = {}
        for image, cell in zip(self._images, cells, strict=True):
            if image and cell != NOT_LABELLED:
                labels[image] = tuple(dict.fromkeys(labels.get(image, ()) + names_of[cell]))
        return labels, separator

    def _read_labels(self, task: Task | None) -> tuple[Task, dict[str, Names]]:
        labels, self._separator = self._meanings(self._cells(self.label_column), task)
        several = next((image for image, names in labels.items() if len(names) > 1), None)
        if several is not None and task == "single_label":
            raise LPLError(f"In {self.path}, {several} has several labels. Keep one, or add --task multi_label.")
        task = task or ("single_label" if several is None else "multi_label")
        if task == "single_label" or not any(labels.values()):
            labels = {image: names for image, names in labels.items() if names}
        return task, labels

    def _add_column(self, name: str) -> int:
        self.header.append(name)
        for row in self._rows:
            row.append("")
        return len(self.header) - 1

    def _add_rows(self, images: list[str]) -> None:
        listed = set(self._images)
        for image in images:
            if image not in listed:
                row = ["train" if column == self._split_column else "" for column in range(len(self.header))]
                row[self._image_column] = self.folder.cell_for(image, self.path)
                self._rows.append(row)
                self._images.append(image)

    def _drop_bare_rows(self, images: set[str]) -> None:
        """Remove these images' rows, unless they say something in other columns."""
        others = set(range(len(self.header))) - {self._image_column, self.label_column}
        rows = zip(self._images, self._rows, strict=True)
        kept = [(image, row) for image, row in rows if image not in images or any(row[at] for at in others)]
        self._images = [image for image, _ in kept]
        self._rows = [row for _, row in kept]

    def _label_cells(self, changes: Mapping[str, Names | None]) -> list[str]:
        """Join names plainly if they are read back the same. Otherwise write lists, which leave nothing to guess."""
        cells = self._cells(self.label_column)
        unlabelled = NOT_LABELLED if self.task == "multi_label" else ""
        for place, image in enumerate(self._images):
            if image and image not in self.labels and (image in changes or not cells[place]):
                cells[place] = unlabelled
            elif image in changes:
                cells[place] = (self._separator or ";").join(self.labels[image])
        if self._are_read_back(cells):
            return cells
        rows = zip(self._images, cells, strict=True)
        return [as_label_cell(self.labels[image]) if self.labels.get(image) else cell for image, cell in rows]

    def _are_read_back(self, cells: list[str]) -> bool:
        if any(files.as_text_cell(cell) != cell for cell in set(cells)):
            return False
        try:
            readings = [self._meanings(cells, task)[0] for task in (self.task, None)]
        except LPLError:
            return False
        return all(self.labels.items() <= reading.items() for reading in readings)


class Change(NamedTuple):
    """An image's labels as the user saw them, and as they are to be. None means not labelled."""

    image: str
    before: Names | None
    after: Names | None


@dataclass
class Step:
    """One action, which can be undone: its changes, the images that it skipped, and a class's old and new name."""

    changes: list[Change]
    skipped: list[str]
    renamed: list[str]


@dataclass
class _Notes:
    """What is kept in a hidden file beside the table.

    Attributes:
        multi_label: The table cannot show this until an image has two labels.
        skipped: Images that are not to be shown again, for labelling or for checking, until their labels change.
        written: The table as it was last written here, by which another program's edit is noticed.
        given: The labels that were given here, in case a spreadsheet saves an older table over them.
        steps: The latest actions, as plain data.
        renamed: Each class's new name, for proposals that still have the old one.
    """

    multi_label: bool = False
    skipped: list[str] = field(default_factory=list)
    written: str = ""
    given: dict[str, list[str]] = field(default_factory=dict)
    steps: list[dict[str, Any]] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)


class LabelStore:
    """Reads and changes a folder's label table. Several processes may do so at once.

    Args:
        folder: The images.
        path: The table, by default ``labels.csv`` in the folder. It need not exist.
        task: Needed only while no image has several labels.
    """

    def __init__(
        self, folder: ImageFolder, path: str | os.PathLike[str] | None = None, task: Task | None = None
    ) -> None:
        self.folder = folder
        self.path = Path(os.path.realpath(os.path.expanduser(path))) if path else folder.root / "labels.csv"
        if self.path.suffix.lower() not in (".csv", ".tsv"):
            raise LPLError(f"The labels must be in a .csv or .tsv file, unlike {path}. Save the table as CSV.")
        self._task = task
        self._threads = threading.RLock()  # Windows does not replace a file that another thread is reading
        self._notes_path = self.path.with_name(f".{self.path.name}.json")
        self._last_read: Sheet | None = None

    def read(self) -> Sheet:
        """Return the table as it is on disk now. It is the same object for as long as the file is the same."""
        with self._threads:
            if self._last_read is None or self._last_read.is_outdated():
                self._last_read = self._open(self._notes())
            return self._last_read

    def skipped(self) -> list[str]:
        return [image for image in self._notes().skipped if image in self.folder.index]

    def overwritten(self) -> list[Change]:
        """Return the changes that would bring back the labels, given here, that another program has undone."""
        labels = self.read().labels
        changes = [Change(image, labels.get(image), tuple(names)) for image, names in self._notes().given.items()]
        return [change for change in changes if change.before != change.after and change.image in self.folder.index]

    def in_order_of_labelling(self) -> list[str]:
        """Labels from elsewhere come first, and shuffled, since their table may be sorted by class."""
        labels, given = self.read().labels, self._notes().given
        others = [image for image in labels if image not in given]
        random.Random(0).shuffle(others)
        return others + [image for image in given if image in labels]

    def current_names(self) -> dict[str, str]:
        """Return the new name of each class that was renamed here, unless the old one is in use again."""
        in_use = {name for names in self.read().labels.values() for name in names}
        return {old: new for old, new in self._notes().renamed.items() if old not in in_use}

    def can_undo(self) -> bool:
        return bool(self._notes().steps)

    def apply(
        self, changes: Sequence[Change], skip: Iterable[str] = (), renamed: Sequence[str] = ()
    ) -> tuple[list[Change], list[Change]]:
        """Write the changes and skip those images, as one action.

        Returns:
            The changes that were made, and those that someone else has made first, which are left alone.
        """
        with self._editing() as notes:
            made, conflicts = self._change(changes, notes)
            skipped = sorted(set(skip).intersection(self.folder.index).difference(notes.skipped))
            notes.skipped += skipped
            if made or skipped:
                step = asdict(Step(made, skipped, list(renamed))) | {"renamed_before": notes.renamed}
                notes.steps = [*notes.steps, step][-_MOST_STEPS:]
            if made and renamed:
                old, new = renamed
                notes.renamed = {name: new if own == old else own for name, own in notes.renamed.items()} | {old: new}
        return made, conflicts

    def undo(self) -> tuple[Step, list[Change]]:
        """Take back the latest action. Return what that did, and the changes that others have made since."""
        with self._editing() as notes:
            if not notes.steps:
                raise LPLError("There is nothing to undo.")
            step = notes.steps.pop()
            changes = [Change(image, _as_names(after), _as_names(before)) for image, before, after in step["changes"]]
            made, conflicts = self._change(changes, notes)
            notes.skipped = [image for image in notes.skipped if image not in step["skipped"]]
            notes.renamed = step["renamed_before"]
        return Step(made, step["skipped"], step["renamed"]), conflicts

    def _change(self, changes: Sequence[Change], notes: _Notes) -> tuple[list[Change], list[Change]]:
        sheet = self._open(notes)
        made = []
        conflicts = []
        for image, before, after in changes:
            current = sheet.labels.get(image)
            checked = self._checked(image, after, sheet)
            if current == before != checked:
                made.append(Change(image, before, checked))
            elif current != checked:
                conflicts.append(Change(image, before, current))
        if made:
            self._write(sheet, made, notes)
        return made, conflicts

    def rename(self, old: str, new: str) -> list[Change]:
        """Rename a class. If the new name is taken, the two become one."""
        labels = self.read().labels
        renamed = {image: tuple(new if name == old else name for name in names) for image, names in labels.items()}
        changes = [Change(image, labels[image], renamed[image]) for image in labels if old in labels[image]]
        if not changes:
            raise LPLError(f"No image is labelled “{old}”, so nothing was renamed.")
        return self.apply(changes, renamed=(old, _class_name(new)))[0]

    def accept_table(self) -> None:
        """Agree to what other programs have done to the table."""
        with self._editing() as notes:
            for change in self.overwritten():
                del notes.given[change.image]

    def back_up(self) -> None:
        """Copy the table to a name with the date and time."""
        stem = f"{self.path}.{time.strftime('%Y%m%d-%H%M%S')}"
        files.copy(
            self.path, files.first_unused(lambda number: f"{stem}-{number}.bak" if number > 1 else f"{stem}.bak")
        )

    def _write(self, sheet: Sheet, changes: list[Change], notes: _Notes) -> None:
        edited = sheet.edit({image: after for image, _, after in changes})
        if sheet.content and _digest(sheet.content) != notes.written:
            self.back_up()
        if sheet.is_outdated():  # a spreadsheet takes no lock
            raise LPLError(f"Another program is saving {self.path}. Try again.")
        with files.atomic_write(os.path.realpath(self.path), tidy=True) as file:
            file.write(edited)
        notes.written = _digest(edited)
        notes.multi_label = sheet.task == "multi_label"
        changed = {change.image for change in changes}
        notes.skipped = [image for image in notes.skipped if image not in changed]
        for image, _, after in changes:
            notes.given.pop(image, None)
            if after is not None:
                notes.given[image] = list(after)

    def _checked(self, image: str, names: Names | None, sheet: Sheet) -> Names | None:
        if image not in self.folder.index and image not in sheet.labels:
            raise LPLError(f"{self.folder.root} has no image {image}.")
        if names is None:
            return None
        names = tuple(dict.fromkeys(map(_class_name, names)))
        if sheet.task == "single_label" and len(names) != 1:
            raise LPLError(f"{image} must have one class. For several labels to an image, add --task multi_label.")
        return names

    @contextmanager
    def _editing(self) -> Iterator[_Notes]:
        """Keep other writers out, and save the notes at the end."""
        try:
            with self._threads, FileLock(self.path.with_name(f".{self.path.name}.lock")):
                notes = self._notes()
                yield notes
                files.write_text(self._notes_path, json.dumps(asdict(notes)))
        except OSError as error:
            raise LPLError(
                f"Cannot write {self.path} ({error.strerror}).\n"
                "Close it in other programs, or keep the labels elsewhere: --labels FILE."
            ) from error

    def _open(self, notes: _Notes) -> Sheet:
        return Sheet(self.path, self.folder, self._task or ("multi_label" if notes.multi_label else None))

    def _notes(self) -> _Notes:
        with self._threads:
            return files.read_record(self._notes_path, _Notes) or _Notes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _class_name(text: str) -> str:
    name = plain_name(text)
    has_control_characters = any(unicodedata.category(character) in ("Cc", "Cs") for character in name)
    read_back = names_in_cells([name], "none", plural=False, task=None, origin="")[0][name]
    if read_back != (name,) or name == NOT_LABELLED or has_control_characters or len(name) > _LONGEST_NAME:
        raise LPLError(f"{text[:40]!r} cannot name a class. Choose another name, of one short line.")
    return name


def _content_of(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _as_names(stored: list[str] | None) -> Names | None:
    return None if stored is None else tuple(stored)
