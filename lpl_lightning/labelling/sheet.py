"""A label table in memory: read as ``lpl fit`` reads it, and written back with all else that it holds."""

import codecs
import csv
from collections.abc import Mapping
from pathlib import Path

from lpl_lightning.data.catalog import split_named
from lpl_lightning.data.class_names import column_key
from lpl_lightning.functional.targets import Task
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.readers import LabelTable
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import Names, as_label_cell, names_in_cells
from lpl_lightning.readers.tables.columns import check_describes_images, training_columns
from lpl_lightning.readers.tables.grid import NOT_LABELLED
from lpl_lightning.readers.tables.opening import open_tables
from lpl_lightning.readers.text import lines_of, read_label_text
from lpl_lightning.utilities.errors import LPLError
from lpl_lightning.utilities.files import as_text_cell, csv_text


class Sheet:
    """One version of the table. A file that is missing or empty is a table without rows.

    An empty cell means that the image has no label yet. In a multi-label table it means that none of the labels apply,
    and ``?`` that the image has not been labelled.

    Attributes:
        task: The one given, or else multi-label if an image has several labels.
        header: The columns' names.
        label_column: Where the labels are, if a column holds class names. Otherwise an edit adds one.
        labels: The classes of each labelled image, in the table's order.
        groups: The patient, track or other group of each image, or a blank.
    """

    def __init__(self, path: Path, folder: ImageFolder, task: Task | None) -> None:
        self.path = path
        self.header = ["image"]
        self.label_column: int | None = None
        self._folder = folder
        self._content = path.read_bytes() if path.exists() else b""
        self._delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        self._titles: list[list[str]] = []
        self._rows: list[list[str]] = []
        self._image_column = 0
        self._split_column: int | None = None
        self._group_column: int | None = None
        if self._content.removeprefix(codecs.BOM_UTF8).strip():
            self._read_cells(task)
        self._images = folder.names_in(self._cells(self._image_column), path)
        self._separator = ""
        self.task, self.labels = self._read_labels(task)
        self.groups = dict(zip(self._images, self._cells(self._group_column), strict=True))

    def splits(self) -> dict[str, str | None]:
        """Return each listed image's split, if the table has a column of them."""
        return dict(zip(self._images, map(split_named, self._cells(self._split_column)), strict=True))

    def edit(self, changes: Mapping[str, Names | None]) -> bytes:
        """Give these images these labels, or take their labels away, and return the file's new content."""
        if self.label_column is None:
            self.label_column = self._add_column("labels" if self.task == "multi_label" else "label")
        self._add_rows([image for image, names in changes.items() if names is not None])
        self._drop_bare_rows({image for image, names in changes.items() if names is None})
        self.labels = {image: names for image, names in {**self.labels, **changes}.items() if names is not None}
        for row, cell in zip(self._rows, self._label_cells(changes), strict=True):
            row[self.label_column] = cell

        line_end = "\r\n" if b"\r" in self._content else "\n"
        text = csv_text([*self._titles, self.header, *self._rows], delimiter=self._delimiter, lineterminator=line_end)
        return text.encode("utf-8-sig" if self._content.startswith(codecs.BOM_UTF8) else "utf-8")

    def _read_cells(self, task: Task | None) -> None:
        options = LabelTable(image_dir=self._folder.root)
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
                row[self._image_column] = self._folder.cell_for(image, self.path)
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
        if any(as_text_cell(cell) != cell for cell in set(cells)):
            return False
        try:
            readings = [self._meanings(cells, task)[0] for task in (self.task, None)]
        except LPLError:
            return False
        return all(self.labels.items() <= reading.items() for reading in readings)
