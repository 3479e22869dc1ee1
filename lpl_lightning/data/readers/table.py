"""CSV and TSV label tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog, split_named
from lpl_lightning.data.readers import table_rows
from lpl_lightning.data.readers.base import Reader, by_split, files_in
from lpl_lightning.data.readers.locate import AmbiguousNameError, best_locator
from lpl_lightning.data.readers.table_labels import indicator_columns, split_cells, truth
from lpl_lightning.data.readers.table_rows import Header, column_key, data_rows, find_header
from lpl_lightning.data.readers.text import peek_text, read_text
from lpl_lightning.errors import LPLError, listing

_OPTION = "--data.reader LabelTable --data.reader"
ENCODING_CURE = f"Save it as UTF-8 CSV, or name its code page: {_OPTION}.encoding cp1252."


@dataclass
class _Rows:
    """One split's rows in one table. A label is a cell's text or, with 0/1 columns, the row's marks."""

    path: Path
    numbers: list[int] = field(default_factory=list)
    images: list[str] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)


@dataclass
class _Reading:
    """What the tables have given so far."""

    splits: dict[str, _Rows] = field(default_factory=dict)
    distinct: dict[Any, tuple[Any, int]] = field(default_factory=dict)  # label -> (its one copy, its first row)
    columns: list[str] = field(default_factory=list)  # the label column, or the candidates for 0/1 columns
    indicators: bool = False
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class LabelTable(Reader):
    """A table with a column of image paths or ids, or a folder with such tables named train, val and test.

    Labels may be one per row, several in a cell, a row per image and label, or one 0/1 column per label. Columns are
    found by their usual names unless they are named here.

    Args:
        image_column: The column of paths or ids.
        label_column: The column of class names.
        split_column: The column that says train, val or test; ``none`` ignores it.
        label_separator: What stands between several labels in a cell; ``none`` takes each cell as one name.
        image_dir: What the paths are relative to, if not the table's folder or a folder directly in it.
        delimiter: What stands between cells, if not a comma, semicolon, tab or bar.
        encoding: The code page, such as ``cp1252``, of a table that is not Unicode.
    """

    def __init__(
        self,
        *,
        image_column: str | None = None,
        label_column: str | None = None,
        split_column: str | None = None,
        label_separator: str | None = None,
        image_dir: str | Path | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise LPLError(f"delimiter must be one character, not {delimiter!r}.")
        self.image_column, self.label_column, self.split_column = image_column, label_column, split_column
        self.label_separator, self.image_dir = label_separator, image_dir
        self.delimiter, self.encoding = delimiter, encoding

    def recognises(self, root: Path) -> bool:
        return bool(files_in(root, ".csv", ".tsv", ".txt") if root.is_file() else self._tables_in(root))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        reading = _Reading()
        for split, path in self._tables(root, reading.notes).items():
            self._read_table(path, split, reading)
        names, declared = self._class_names(reading, root, task)
        images = self._merge_rows(reading, names)
        if any(len(labels) > 1 for split in images.values() for labels, _ in split.values()):
            task = "multi_label"
        builders = {}
        for split, entries in images.items():
            builder = builders[split] = SplitBuilder(reading.splits[split].path)
            if split == "test" and len(images) > 1 and not any(labels for labels, _ in entries.values()):
                reading.notes.append(f"Left out the test split: its {len(entries)} images have no labels.")
                continue
            for image, (labels, row) in entries.items():
                if labels or task == "multi_label":
                    builder.add(image, labels, row)
                else:
                    reading.problems.append(f"{builder.origin} row {row}: {image} (no label)")
        return build_catalog(
            "label table",
            task or "single_label",
            builders,
            origin=root,
            class_names=declared,
            problems=reading.problems,
            notes=reading.notes,
        )

    def _tables_in(self, folder: Path) -> list[Path]:
        tables = files_in(folder, ".csv", ".tsv")
        headers = [find_header(peek_text(path, self.encoding), self.image_column, self.delimiter) for path in tables]
        return [path for path, header in zip(tables, headers, strict=True) if header]

    def _tables(self, root: Path, notes: list[str]) -> dict[str, Path]:
        if root.is_file():
            return {"train": root}
        tables = self._tables_in(root) or files_in(root, ".csv", ".tsv")
        chosen = {"train": tables[0]} if len(tables) == 1 else by_split(tables)
        if "train" not in chosen:
            found = listing(path.name for path in tables) or "none"
            raise LPLError(f"Cannot tell which table in {root} holds the labels (found: {found}). Give its own path.")
        if unused := [path.name for path in files_in(root, ".csv", ".tsv") if path not in chosen.values()]:
            notes.append(f"Passed over the table(s) {listing(unused)}.")
        return dict(sorted(chosen.items(), key=lambda item: item[0] != "train"))

    def _read_table(self, path: Path, split: str, reading: _Reading) -> None:
        text = read_text(path, self.encoding, cure=ENCODING_CURE)
        header = find_header(text, self.image_column, self.delimiter)
        image = header.find(path, self.image_column, table_rows.IMAGE_COLUMNS) if header else None
        if header is None or image is None:
            raise LPLError(
                f"{path} has no image column {self.image_column or 'with a usual name'}; it begins "
                f"{text.strip()[:60]!r}.\nName the column: {_OPTION}.image_column NAME."
            )
        part = None if self.split_column == "none" else header.find(path, self.split_column, table_rows.SPLIT_COLUMNS)
        others = [place for place, name in enumerate(header.names) if name and place not in (image, part)]
        if not others and split == "test":
            reading.notes.append(f"Left out {path}, which has no labels.")
            return
        label = self._label_column(path, header, others, reading)
        flags = part is not None and column_key(header.names[part]) == "isvalid"
        for row, cells in data_rows(path, text, header):
            name = split if part is None else _split_of(cells[part], flags)
            if name is None:
                raise LPLError(
                    f"{path} row {row} has the split {cells[part or 0]!r}, not train, val or test.\n"
                    f"Correct it, or ignore the column: {_OPTION}.split_column none."
                )
            if not cells[image]:
                reading.problems.append(f"{path} row {row}: no image is named")
                continue
            if label is None:
                key: Any = tuple((header.names[at], cells[at]) for at in others if truth(cells[at]) is not False)
            else:
                key = cells[label]
            rows = reading.splits.get(name) or reading.splits.setdefault(name, _Rows(path))
            if rows.path is not path:
                raise LPLError(f"{path} and {rows.path} both have rows of the {name} split. Keep them in one table.")
            rows.numbers.append(row)
            rows.images.append(cells[image])
            rows.labels.append(reading.distinct.setdefault(key, (key, row))[0])

    def _label_column(self, path: Path, header: Header, others: Sequence[int], reading: _Reading) -> int | None:
        """Return the label column, or None where every other column may be a label of its own."""
        if not others:
            raise LPLError(f"{path} has a column of images, but none of labels. Is its delimiter unusual?")
        label = header.find(path, self.label_column, table_rows.LABEL_COLUMNS)
        label = others[0] if label is None and len(others) == 1 else label
        columns = [header.names[place] for place in (others if label is None else [label])]
        if len(set(columns)) < len(columns):
            raise LPLError(f"{path} has two label columns of one name. Rename one.")
        if reading.columns and (reading.indicators or label is None) and set(columns) != set(reading.columns):
            raise LPLError(f"{path} has other label columns than the training table. Give both the same.")
        if not reading.columns and label is not None and len(others) > 1 and self.label_column is None:
            reading.notes.append(f"Took the labels from the column {columns[0]!r}.")
        reading.columns, reading.indicators = reading.columns or columns, label is None
        return label

    def _class_names(
        self, reading: _Reading, root: Path, task: Task | None
    ) -> tuple[dict[Any, tuple[str, ...]], list[str] | None]:
        """Return the class names behind each distinct label and, with 0/1 columns, the list of all classes."""
        if reading.indicators:
            declared = indicator_columns(reading.columns, dict(reading.distinct.values()), root)
            known = set(declared)
            if ignored := [column for column in reading.columns if column not in known]:
                reading.notes.append(f"Passed over the column(s) {listing(map(repr, ignored))}, which are not 0/1.")
            return {marks: tuple(name for name, _ in marks if name in known) for marks in reading.distinct}, declared
        plural = column_key(reading.columns[0]) in table_rows.PLURAL_LABEL_COLUMNS
        names, separator = split_cells(reading.distinct, self.label_separator, plural=plural, task=task, origin=root)
        if separator and self.label_separator is None:
            reading.notes.append(f"Took {separator!r} to separate the labels in a cell.")
        return names, None

    def _merge_rows(
        self, reading: _Reading, names: dict[Any, tuple[str, ...]]
    ) -> dict[str, dict[str, tuple[tuple[str, ...], int]]]:
        """Find the files, and return each split's images with all their labels and their first row."""
        images: dict[str, dict[str, tuple[tuple[str, ...], int]]] = {}
        repeated = []
        for split, rows in reading.splits.items():
            folder = rows.path.parent if self.image_dir is None else Path(self.image_dir).expanduser()
            locator = best_locator(folder, rows.images, [split])
            entries = images[split] = {}
            for row, entry, label in zip(rows.numbers, rows.images, rows.labels, strict=True):
                try:
                    image = locator.find(entry)[0]
                except AmbiguousNameError as error:
                    reading.problems.append(f"{rows.path} row {row}: {error}")
                    continue
                if (earlier := entries.get(image)) is None:
                    entries[image] = (names[label], row)
                elif new := tuple(name for name in names[label] if name not in earlier[0]):
                    entries[image] = (earlier[0] + new, earlier[1])
                else:
                    repeated.append(row)
            for other in list(images)[:-1]:
                if shared := next((image for image in entries if image in images[other]), None):
                    raise LPLError(
                        f"{rows.path} row {entries[shared][1]} puts {shared} in {split}, but it is also in {other} "
                        f"(row {images[other][shared][1]}). Keep each image in one split."
                    )
        if repeated:
            reading.notes.append(f"Counted once the {len(repeated)} row(s) that repeat another: {listing(repeated)}.")
        return images


def _split_of(cell: str, flag: bool) -> str | None:
    """``flag`` is set for an ``is_valid`` column."""
    if not flag:
        return split_named(cell)
    return {True: "val", False: "train", None: None}[truth(cell)]
