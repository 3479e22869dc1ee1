"""Label tables: CSV, TSV, workbooks, JSON, Parquet, DataFrames, and the exports of labelling tools."""

import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data.catalog import column_key, placeholder_among, plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.evidence import names_images
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import NoBoxesError
from lpl_lightning.readers.formats.folders import has_class_folders, has_images_in_folders
from lpl_lightning.readers.survey import Survey, option_flags, split_of_file, with_siblings
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.columns import (
    Columns,
    box_columns,
    check_describes_images,
    columns_like,
    drawing_of_rows,
    split_in_row,
    training_columns,
    without_box_names,
)
from lpl_lightning.readers.tables.containers import WORKBOOK_SUFFIXES
from lpl_lightning.readers.tables.grid import (
    LABEL_TABLE,
    NOT_LABELLED,
    FrameSurvey,
    Grid,
    Names,
    answers_of,
    names_in_cells,
)
from lpl_lightning.readers.tables.opening import (
    BINARY_SUFFIXES,
    DELIMITED_SUFFIXES,
    TABLE_SUFFIXES,
    Table,
    TableOptions,
    assign_splits,
    candidate_tables,
    open_tables,
    other_image_columns,
)
from lpl_lightning.readers.text import peek_text
from lpl_lightning.utilities.messages import LPLError, listing

UNKNOWN_LABELS = "unknown_labels"
"""The column in which ``lpl inspect --table`` lists the labels that an image may or may not have."""
_MARK_SEPARATOR = "\0"
_Meanings = dict[str, tuple[Names, Names]]
"""The classes that a row's label cells give, and those that they leave unknown."""


class _Listed(NamedTuple):
    """A table's rows, and the label cell of each. The cells of 0/1 columns are joined, which saves much memory."""

    table: Table
    folder_hint: str | None
    rows: list[Example]
    cells: list[str]


class LabelTable(TableOptions):
    """A table with a column of image paths or ids, or a folder with such a table for each split.

    Labels may be one per row, several in a cell, a row per image and label, or one 0/1 column per label. Columns are
    found by their contents and their usual names unless they are named.
    The arguments are those of :class:`TableOptions`.
    """

    layout = LABEL_TABLE

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return [survey.root] if self._could_be_table(survey) else []
        tables, broken = survey.remember(candidate_tables, survey, self)
        if not tables:
            return _suspects(survey, list(broken))
        with suppress(LPLError):  # reading raises it again
            tables = [table for _, table in assign_splits(survey, tables)]
        return with_siblings([table.grid.path for table in tables], survey.label_files(*TABLE_SUFFIXES))

    def list_examples(self, found: Examples) -> None:
        survey = found.survey
        try:
            tables = self.tables(survey, found.notes)
        except LPLError as error:  # to predict on, it may be a plain list of images
            raise error if survey.labelled else NoBoxesError(survey.root) from error.__cause__
        first = tables[0][1]
        found.layout = first.grid.known.layout
        found.task = survey.task or found.task
        found.joins_rows = survey.labelled
        if survey.crops and not (first.grid.known.drawing or box_columns(first.grid)):
            raise NoBoxesError(survey.root)
        model = self._columns_of(first, found) if survey.labelled else Columns()
        parts = []
        for split, table in tables:
            found.notes += table.grid.known.notes
            columns = model if table is first or not survey.labelled else columns_like(table, first, model, self)
            if columns is not None:
                parts.append(self._listed(found, table, split, columns))
            elif split == "test":
                found.leave_out("in a table without labels", table.grid, len(list(found.each(table.grid.rows()))))
            else:
                raise LPLError(f"{table.grid} lacks the label column of {first.grid}. Give both the same.")
        _check_splits_apart(parts)
        if survey.labelled:
            self._name_labels(found, parts, model)
        for part in parts:
            found.add_listed(part.rows, part.table.grid.path, self, folder_hint=part.folder_hint)

    def not_labelled(self) -> set[str]:
        """A spreadsheet or pandas may have written -1 as -1.0."""
        if self.unlabelled == "none":
            return {NOT_LABELLED}
        given = self.unlabelled if isinstance(self.unlabelled, list) else [self.unlabelled]
        labels = [str(label) for label in given if label is not None]
        return {NOT_LABELLED, *labels, *(f"{label}.0" for label in labels)}

    def _could_be_table(self, survey: Survey) -> bool:
        if survey.root.suffix.lower() in TABLE_SUFFIXES:
            return True
        if is_image_name(survey.root.name) or "\0" in peek_text(survey.root, self.encoding):
            return False
        return bool(open_tables(survey, survey.root, self))

    def tables(self, survey: Survey, notes: list[str]) -> list[tuple[str, Table]]:
        """Open the tables in full, and return each with its split."""
        paths = self.label_files(survey) if not survey.is_file else [survey.root]
        paths = paths or survey.label_files(*DELIMITED_SUFFIXES, *BINARY_SUFFIXES)
        if not paths:
            raise LPLError(f"{survey.root} has no table that names images. Give the table's own path.")
        tables = []
        for path in paths:
            opened = open_tables(survey, path, self, notes)
            if not opened and split_of_file(path, survey.folder) == "train":
                raise self.no_image_column(survey, path)
            if not opened:
                notes.append(f"Passed over {path}, which has no column of images.")
            tables += opened
        if any(table.found for table in tables):  # other sheets hold instructions or lists of classes
            tables = [table for table in tables if table.found or table.split or table.grid.sheet is None]
        if not tables:
            raise self.no_image_column(survey, paths[0])
        chosen = assign_splits(survey, tables)
        taken = [table for _, table in chosen]
        unused = [table.grid for table in tables if table not in taken]
        if unused:
            notes.append(f"Passed over the table(s) {listing(unused)}.")
        return chosen

    def no_image_column(self, survey: Survey, path: Path) -> LPLError:
        found = f"{path} has no column that names image files"
        if self.image_column is not None:
            found = f"{path} has no column {self.image_column!r}"
        if isinstance(survey, FrameSurvey):
            found += f" among {listing(map(repr, survey.grid.names))}"
        elif path.suffix.lower() not in BINARY_SUFFIXES:
            found += f"; it begins {peek_text(path, self.encoding).strip()[:60]!r}"
        return LPLError(
            f"{found}.\nName the column: {option_flags('LabelTable', 'image_column', 'NAME')}, "
            f"or the images' folder: {option_flags('LabelTable', 'image_dir', 'FOLDER')}."
        )

    def _columns_of(self, table: Table, found: Examples) -> Columns:
        """Choose the columns, and describe a reader that names them."""
        survey, grid = found.survey, table.grid
        offered = replace(table, grid=without_box_names(grid)) if survey.crops else table
        columns = training_columns(offered, self, survey.task, found.notes)
        if survey.crops and columns.marks:
            cure = option_flags("LabelTable", "label_column", "NAME")
            raise LPLError(f"The boxes of {grid} need a column of class names, not 0/1 columns. Name it: {cure}.")
        if self.label_column is None and has_class_folders(survey) and not survey.crops:
            check_describes_images(table, columns, groups_too=False)
        if self.image_column is None:
            found.warnings += other_image_columns(survey, table, self)
        places = {"image": table.image, "label": columns.label, "split": columns.split, "group": columns.group}
        chosen: dict[str, Any] = {f"{part}_column": grid.names[at] for part, at in places.items() if at is not None}
        chosen["label_columns"] = [grid.names[column] for column in columns.marks] or None
        if found.reader is not None and grid.export is None:
            found.reader["init_args"] |= chosen
        return columns

    def _listed(self, found: Examples, table: Table, split: str, columns: Columns) -> _Listed:
        grid = table.grid
        listed = _Listed(table, table.split if columns.split is None else None, [], [])
        drawing = None
        if found.survey.crops:
            drawing = grid.known.drawing or drawing_of_rows(grid, self.patch_size, found.notes)
        not_labelled = self.not_labelled() if columns.label is not None else ()
        unknown = grid.usual([column_key(UNKNOWN_LABELS)])
        for number, cells in found.each_row(grid):
            label = (
                _MARK_SEPARATOR.join([cells[at] for at in columns.marks])
                if columns.label is None
                else cells[columns.label]
            )
            if label in not_labelled:
                found.leave_out(grid.known.unlabelled, f"{grid} row {number}")
                continue
            row = Example(cells[table.image], (), split, grid, number, None, (), drawing and partial(drawing, cells))
            if columns.split is not None:
                row.split = split_in_row(table, number, columns.split, cells)
            if columns.group is not None:
                row.group = sys.intern(cells[columns.group])
            if unknown is not None:
                names, _ = names_in_cells([cells[unknown]], "", plural=True, task=None, origin=grid)
                row.unknown = names[cells[unknown]]
            listed.rows.append(row)
            listed.cells.append(sys.intern(label))
        return listed

    def _name_labels(self, found: Examples, parts: list[_Listed], columns: Columns) -> None:
        """What a label cell means can depend on all the others."""
        grid = parts[0].table.grid
        first_rows: dict[str, Example] = {}
        for part in reversed(parts):
            first_rows.update(zip(reversed(part.cells), reversed(part.rows), strict=True))
        if not first_rows and found.accounts[-1].left_out:
            cure = option_flags("LabelTable", "label_column", "NAME")
            raise LPLError(
                f"There are no labels. {found.accounts[-1]}\nAdd the labels, or name another column: {cure}."
            )
        if columns.label is None:
            found.class_names = [plain_name(grid.names[column]) for column in columns.marks]
            meanings = self._meanings_of_marks(found, first_rows, grid)
        else:
            meanings = self._meanings_of_names(found, first_rows, grid, grid.names[columns.label])
            found.lineages = _lineages([part.table.grid for part in parts], grid.names[columns.label], meanings)
        says_none = [meanings[cell] == ((), ()) for cell in meanings if columns.marks or cell == "[]"]
        if found.survey.task is None and any(says_none):  # that is an answer, not a gap
            found.task = "multi_label"
        for part in parts:
            for row, cell in zip(part.rows, part.cells, strict=True):
                row.labels, unknown = meanings[cell]
                row.unknown = unknown or row.unknown

    def _meanings_of_names(self, found: Examples, cells: Collection[str], grid: Grid, column: str) -> _Meanings:
        given = "" if self.label_separator is None and column == grid.known.label else self.label_separator
        plural = column_key(column) in column_names.PLURAL_LABEL
        names, separator = names_in_cells(cells, given, plural=plural, task=found.survey.task, origin=grid)
        if separator and self.label_separator is None:
            found.notes.append(f"Took {separator!r} to separate the labels in a cell.")
        suspect = placeholder_among(sorted(set(chain.from_iterable(names.values()))))
        if suspect is not None and self.unlabelled is None:
            found.warnings.append(
                f"{grid} has the class {suspect!r}, which often means that an image is not labelled yet. "
                f"To leave those rows out: {option_flags('LabelTable', 'unlabelled', suspect)}. "
                f"If it is a class: {option_flags('LabelTable', 'unlabelled', 'none')}."
            )
        return {cell: (classes, ()) for cell, classes in names.items()}

    def _meanings_of_marks(self, found: Examples, first_rows: dict[str, Example], grid: Grid) -> _Meanings:
        names = found.class_names
        if len(set(names)) < len(names):
            raise LPLError(f"{grid} has two label columns of one name. Rename one.")
        first_places: dict[str, tuple[str, str]] = {}
        for marks, row in sorted(first_rows.items(), key=lambda item: item[1].row):
            cells = marks.split(_MARK_SEPARATOR)
            for cell in sorted(set(cells).difference(first_places)):
                first_places[cell] = (str(row), names[cells.index(cell)])
        answers, assumed = answers_of(first_places, self.uncertain, self.blank)
        found.notes += assumed
        says_yes = {cell: answer == "yes" for cell, answer in answers.items()}
        says_unknown = {cell: answer == "unknown" for cell, answer in answers.items()}
        meanings = {}
        for marks in first_rows:
            cells = marks.split(_MARK_SEPARATOR)
            meanings[marks] = (
                tuple(compress(names, map(says_yes.get, cells))),
                tuple(compress(names, map(says_unknown.get, cells))),
            )
        return meanings


def _suspects(survey: Survey, broken: list[Path]) -> list[Path]:
    """No table could be opened. Return the files whose error the user should see."""
    if has_class_folders(survey):
        return [path for path in broken if path.suffix.lower() in WORKBOOK_SUFFIXES or names_images(survey, path)]
    if broken or has_images_in_folders(survey):
        return broken
    return survey.top_files(*DELIMITED_SUFFIXES, *WORKBOOK_SUFFIXES)


def _check_splits_apart(parts: list[_Listed]) -> None:
    owners: dict[str, Table] = {}
    for part in parts:
        for split in {row.split for row in part.rows}:
            if owners.setdefault(split, part.table).split != part.table.split:
                raise LPLError(
                    f"{part.table.grid} and {owners[split].grid} both have rows of the {split} split. "
                    "Keep them in one table."
                )


def _lineages(grids: list[Grid], label: str, meanings: _Meanings) -> Iterator[tuple[str, dict[str, str]]]:
    for grid in grids:
        if grid.known.lineage is not None and grid.has(label):
            column = grid.named(label)
            for _, cells in grid.rows():
                for name in meanings.get(cells[column], ((), ()))[0]:
                    yield name, grid.known.lineage(name, cells)
