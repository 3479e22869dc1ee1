"""A label table in memory: read as ``lpl fit`` reads it, and written back with all else that it holds."""

import codecs
import csv
import io
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from lpl_lightning.data.catalog import split_named
from lpl_lightning.data.class_names import column_key
from lpl_lightning.data.labels import usual_group_column
from lpl_lightning.functional.targets import Task
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.readers import LabelTable
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import Names, names_in_cells
from lpl_lightning.readers.tables.opening import open_tables
from lpl_lightning.readers.text import read_label_text
from lpl_lightning.utilities.errors import LPLError
from lpl_lightning.utilities.files import as_text_cell

NOT_LABELLED = "?"
_DELIMITERS = ",;\t|"
_COULD_BE_DIVIDED = re.compile(r"[;|, \[{]")


class Sheet:
    """One version of the table. A file that is missing or empty is a table without rows.

    An empty cell means that the image has no label yet. In a multi-label table it means that none of the labels apply,
    and ``?`` that the image has not been labelled.

    Attributes:
        task: The one given, or else multi-label if an image has several labels.
        header: The columns' names.
        label_column: Where the labels are, if a column has a usual name for them. Otherwise an edit adds one.
        labels: The classes of each labelled image, in the table's order.
        groups: The patient, track or other group of each image that has one.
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
        if self._content.removeprefix(codecs.BOM_UTF8).strip():
            self._read_cells()
        self._images = folder.names_in(self._cells(self._image_column), path)
        self._separator = ""
        self.task, self.labels = self._read_labels(task)
        self.groups = self._read_groups()

    def splits(self) -> dict[str, str | None]:
        """Return each listed image's split, if the table has a column of them."""
        return dict(zip(self._images, map(split_named, self._cells(self._split_column())), strict=True))

    def edit(self, changes: Mapping[str, Names | None]) -> bytes:
        """Give these images these labels, or take their labels away, and return the file's new content."""
        if self.label_column is None:
            self.label_column = self._add_column("labels" if self.task == "multi_label" else "label")
        self._add_rows([image for image, names in changes.items() if names is not None])
        self._drop_bare_rows({image for image, names in changes.items() if names is None})
        self.labels = {image: names for image, names in {**self.labels, **changes}.items() if names is not None}
        for row, cell in zip(self._rows, self._label_cells(changes), strict=True):
            row[self.label_column] = cell

        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\r\n" if b"\r" in self._content else "\n")
        writer.writerows([*self._titles, self.header, *self._rows])
        return text.getvalue().encode("utf-8-sig" if self._content.startswith(codecs.BOM_UTF8) else "utf-8")

    def _read_cells(self) -> None:
        tables = open_tables(Survey(self.path), self.path, LabelTable(image_dir=self._folder.root), [])
        if not tables:
            raise LPLError(f"{self.path} has no column of images. Give it the header image,label.")
        grid = tables[0].grid
        for _ in grid.rows():  # raises at a damaged row, before anything is written over it
            pass
        self._image_column = tables[0].image
        others = [column for column in range(len(grid.names)) if column != self._image_column]
        self.label_column = grid.usual(column_names.LABEL + column_names.POSSIBLE_LABEL, others)
        self._split(read_label_text(self.path, []), grid.names)

    def _split(self, text: str, names: list[str]) -> None:
        """Cut the text into cells, with the delimiter that gives the header these names."""
        for delimiter in self._delimiter + _DELIMITERS:
            with suppress(csv.Error, ValueError):
                is_padded = f'{delimiter} "' in text
                lines = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=is_padded))
                place = [list(map(str.strip, line)) for line in lines].index(names)
                self._delimiter = delimiter
                self._titles = lines[:place]
                self.header = lines[place]
                rows = [line for line in lines[place + 1 :] if any(line) and line != self.header]
                self._rows = [(row + [""] * len(names))[: len(names)] for row in rows]
                return
        raise LPLError(f"{self.path} is not a CSV file with a header. Give it a first line such as image,label.")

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

    def _read_groups(self) -> dict[str, str]:
        name = usual_group_column(self.header)
        cells = self._cells(None if name is None else self.header.index(name))
        return {image: group for image, group in zip(self._images, cells, strict=True) if group}

    def _add_column(self, name: str) -> int:
        self.header.append(name)
        for row in self._rows:
            row.append("")
        return len(self.header) - 1

    def _add_rows(self, images: list[str]) -> None:
        listed = set(self._images)
        split_column = self._split_column()
        for image in images:
            if image not in listed:
                row = ["train" if column == split_column else "" for column in range(len(self.header))]
                row[self._image_column] = self._folder.cell_for(image, self.path)
                self._rows.append(row)
                self._images.append(image)

    def _split_column(self) -> int | None:
        others = sorted(set(range(len(self.header))) - {self._image_column, self.label_column})
        return next((column for column in others if self._rows and all(map(split_named, self._cells(column)))), None)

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
        return [_unmistakable(self.labels[image]) if image in self.labels else cell for image, cell in rows]

    def _are_read_back(self, cells: list[str]) -> bool:
        if any(as_text_cell(cell) != cell for cell in set(cells)):
            return False
        try:
            readings = [self._meanings(cells, task)[0] for task in (self.task, None)]
        except LPLError:
            return False
        return all(self.labels.items() <= reading.items() for reading in readings)


def _unmistakable(names: Names) -> str:
    """Write names in JSON, but leave one plain word as it is."""
    text = ";".join(names)
    if _COULD_BE_DIVIDED.search(text) or as_text_cell(text) != text:
        return json.dumps(names, ensure_ascii=False)
    return text
