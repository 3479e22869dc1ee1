"""Label tables: CSV, TSV, workbooks, JSON, Parquet, DataFrames, and the exports of labelling tools."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path

from lpl_lightning.data.catalog import Catalog, SplitBuilder, Taxonomy, build_catalog
from lpl_lightning.data.class_names import column_key, placeholder_among, plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.evidence import names_images
from lpl_lightning.readers.folder_names import split_of_file, with_siblings
from lpl_lightning.readers.formats.folders import has_class_folders, has_images_in_folders
from lpl_lightning.readers.survey import LabelFileReader, Survey, option_flags
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import Answer, answers_of, names_in_cells
from lpl_lightning.readers.tables.choosing import assign_splits, candidate_tables
from lpl_lightning.readers.tables.collecting import MARK_SEPARATOR, Entry, Meaning, RowCollector
from lpl_lightning.readers.tables.columns import Columns, check_against_class_folders, columns_like, training_columns
from lpl_lightning.readers.tables.grid import NOT_LABELLED, FrameSurvey, Grid
from lpl_lightning.readers.tables.opening import BINARY_SUFFIXES, DELIMITED_SUFFIXES, TABLE_SUFFIXES, Table, open_tables
from lpl_lightning.readers.tables.workbook import WORKBOOK_SUFFIXES
from lpl_lightning.readers.text import peek_text
from lpl_lightning.utilities.errors import LPLError, check_choice, listing
from lpl_lightning.utilities.messages import warn


class LabelTable(LabelFileReader):
    """A table with a column of image paths or ids, or a folder with such a table for each split.

    Labels may be one per row, several in a cell, a row per image and label, or one 0/1 column per label. Columns are
    found by their contents and their usual names unless they are named here.

    Args:
        image_column: The column of paths or ids.
        label_column: The column of class names.
        label_columns: The 0/1 columns that are labels, as a list or with commas between them.
        split_column: The column that says train, val or test; ``none`` ignores it.
        group_column: The column of patients, tracks or other groups that must each stay in one split. One with a usual
            name, such as ``patient_id``, is taken by default; ``none`` turns that off.
        label_separator: What stands between several labels in a cell; ``none`` takes each cell as one name.
        uncertain: What -1, ``?`` and ``NA`` mean in 0/1 columns: ``no``, ``yes`` or ``unknown``.
        blank: What a blank cell means there. By default ``no``, but ``unknown`` if ``uncertain`` is.
        unlabelled: The label, or labels, such as ``-1``, of rows to leave out; ``none`` takes them all as classes.
        image_dir: The folder below which the images lie, if not the table's.
        sheet: The sheet of a workbook.
        delimiter: What stands between cells, if not a comma, semicolon, tab or bar.
        encoding: The code page, such as ``cp1252``, of a table that is not Unicode.
    """

    def __init__(
        self,
        *,
        image_column: str | None = None,
        label_column: str | None = None,
        label_columns: list[str] | str | None = None,
        split_column: str | None = None,
        group_column: str | None = None,
        label_separator: str | None = None,
        uncertain: Answer | bool | None = None,
        blank: Answer | bool | None = None,
        unlabelled: int | str | list[int | str] | None = None,
        image_dir: str | Path | None = None,
        sheet: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise LPLError(f"delimiter must be one character, not {delimiter!r}.")
        if label_column is not None and label_columns is not None:
            raise LPLError("Give label_column for a column of class names, or label_columns for 0/1 columns, not both.")
        if isinstance(label_columns, str):
            label_columns = [name.strip() for name in label_columns.split(",") if name.strip()]
        if label_columns is not None and not label_columns:
            raise LPLError("label_columns must name at least one column.")
        self.image_column = image_column
        self.label_column = label_column
        self.label_columns = label_columns
        self.split_column = split_column
        self.group_column = group_column
        self.label_separator = label_separator
        self.uncertain = _as_answer("uncertain", uncertain)
        self.blank = _as_answer("blank", blank)
        self.unlabelled = unlabelled
        self.image_dir = image_dir
        self.sheet = sheet
        self.delimiter = delimiter
        self.encoding = encoding

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return [survey.root] if self._could_be_table(survey) else []
        tables, broken = survey.remember(candidate_tables, survey, self)
        if not tables:
            return _suspects(survey, list(broken))
        with suppress(LPLError):  # reading raises it again
            tables = [table for _, table in assign_splits(survey, tables)]
        return with_siblings([table.grid.path for table in tables], survey.label_files(*TABLE_SUFFIXES))

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        notes: list[str] = []
        tables = self.tables(survey, notes)
        first = tables[0][1]
        model = training_columns(first, self, task, notes)
        if self.label_column is None and has_class_folders(survey):
            check_against_class_folders(first, model)
        rows = RowCollector(self.not_labelled())
        for split, table in tables:
            notes += [note for note in table.grid.known.notes if note not in notes]
            columns = model if table is first else columns_like(table, first, model, self)
            if columns is not None:
                rows.add(table, split, columns)
            elif split == "test":
                notes.append(f"Left out {table.grid}, which has no labels.")
            else:
                raise LPLError(f"{table.grid} lacks the label column of {first.grid}. Give both the same.")
        declared = None
        if model.label is None:
            declared = [plain_name(first.grid.names[column]) for column in model.marks]
            meanings = self._meanings_of_marks(rows, declared, first, notes)
            if task is None and ((), ()) in meanings.values():  # no in every column is an answer, not a gap
                task = "multi_label"
        else:
            meanings = self._meanings_of_names(rows, first, model, task, notes)
        notes += _unlabelled_rows(rows)
        images = rows.images(survey, meanings, self.image_dir, notes)
        catalog = _catalog(images, task, first.grid, declared, rows.problems, notes)
        if model.label is not None:
            lineages = _lineages([table for _, table in tables], first.grid.names[model.label], meanings)
            catalog.taxonomy = taxonomy_of(lineages, catalog.class_names)
            if self.unlabelled is None:
                _warn_of_placeholders(catalog.class_names, first.grid)
        return catalog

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

    def _meanings_of_names(
        self, rows: RowCollector, table: Table, columns: Columns, task: Task | None, notes: list[str]
    ) -> dict[str, Meaning]:
        assert columns.label is not None
        plural = column_key(table.grid.names[columns.label]) in column_names.PLURAL_LABEL
        given = self.label_separator
        if given is None and table.grid.names[columns.label] == table.grid.known.label:
            given = ""
        names, separator = names_in_cells(rows.labels, given, plural=plural, task=task, origin=table.grid)
        if separator and self.label_separator is None:
            notes.append(f"Took {separator!r} to separate the labels in a cell.")
        return {cell: (classes, ()) for cell, classes in names.items()}

    def _meanings_of_marks(
        self, rows: RowCollector, class_names: list[str], first: Table, notes: list[str]
    ) -> dict[str, Meaning]:
        if len(set(class_names)) < len(class_names):
            raise LPLError(f"{first.grid} has two label columns of one name. Rename one.")
        first_places: dict[str, tuple[str, str]] = {}
        for marks, table, row in rows.labels.values():
            cells = marks.split(MARK_SEPARATOR)
            for cell in sorted(set(cells).difference(first_places)):
                first_places[cell] = (f"{table.grid} row {row}", class_names[cells.index(cell)])
        answers, assumed = answers_of(first_places, self.uncertain, self.blank)
        notes += assumed
        says_yes = {cell: answer == "yes" for cell, answer in answers.items()}
        says_unknown = {cell: answer == "unknown" for cell, answer in answers.items()}
        meanings = {}
        for marks in rows.labels:
            cells = marks.split(MARK_SEPARATOR)
            present = tuple(compress(class_names, map(says_yes.get, cells)))
            unknown = tuple(compress(class_names, map(says_unknown.get, cells)))
            meanings[marks] = (present, unknown)
        return meanings


def _suspects(survey: Survey, broken: list[Path]) -> list[Path]:
    """No table could be opened. Return the files whose error the user should see."""
    if has_class_folders(survey):
        return [path for path in broken if path.suffix.lower() in WORKBOOK_SUFFIXES or names_images(survey, path)]
    if broken or has_images_in_folders(survey):
        return broken
    return survey.top_files(*DELIMITED_SUFFIXES, *WORKBOOK_SUFFIXES)


def _as_answer(option: str, value: Answer | bool | None) -> Answer | None:
    """YAML reads a bare ``yes`` or ``no`` as a bool."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    check_choice(option, value, None, "no", "yes", "unknown")
    return value


def _unlabelled_rows(rows: RowCollector) -> list[str]:
    """Return a note on the rows that are left out. If that is all of them, it is an error."""
    if not rows.unlabelled:
        return []
    grid, numbers = next(iter(rows.unlabelled.items()))
    count = sum(map(len, rows.unlabelled.values()))
    which = f"{count} row(s) {grid.known.unlabelled}, such as {grid} row {numbers[0]}"
    if not rows.labels:
        cure = option_flags("LabelTable", "label_column", "NAME")
        raise LPLError(f"There are no labels, only {which}.\nAdd the labels, or name another column: {cure}.")
    return [f"Left out the {which}."]


def _lineages(tables: list[Table], label: str, meanings: dict[str, Meaning]) -> Iterator[tuple[str, dict[str, str]]]:
    for table in tables:
        lineage = table.grid.known.lineage
        if lineage is None or not table.grid.has(label):
            continue
        column = table.grid.named(label)
        for _, cells in table.grid.rows():
            for name in meanings.get(cells[column], ((), ()))[0]:
                yield name, lineage(name, cells)


def _warn_of_placeholders(class_names: list[str], origin: Grid) -> None:
    suspect = placeholder_among(class_names)
    if suspect is not None:
        warn(
            f"{origin} has the class {suspect!r}, which often means that an image is not labelled yet. "
            f"To leave those rows out: {option_flags('LabelTable', 'unlabelled', suspect)}. "
            f"If it is a class: {option_flags('LabelTable', 'unlabelled', 'none')}."
        )


def _catalog(
    images: dict[str, dict[str, Entry]],
    task: Task | None,
    origin: Grid,
    class_names: list[str] | None,
    problems: list[str],
    notes: list[str],
) -> Catalog:
    for entries in images.values():
        if any(len(names) > 1 or unknown for (names, unknown), _, _, _ in entries.values()):
            task = "multi_label"
    builders = {}
    blanks = []
    for split, entries in images.items():
        if split == "test" and len(images) > 1 and not any(names for (names, _), _, _, _ in entries.values()):
            notes.append(f"Left out the test split: its {len(entries)} images have no labels.")
            continue
        tables = dict.fromkeys(table for _, _, _, table in entries.values())
        builder = SplitBuilder(listing(tables, 2, " or "))
        for image, ((names, unknown), row, group, table) in entries.items():
            if names or task == "multi_label":
                builder.add(image, names, row, group=group, unknown=unknown)
            else:
                blanks.append(f"{table} row {row}")
        builders[split] = builder
    if blanks:
        notes.append(f"Left out the {len(blanks)} image(s) that have no label: {listing(blanks, 5)}.")
    return build_catalog(
        origin.known.layout,
        task or "single_label",
        builders,
        origin=origin,
        class_names=class_names,
        problems=problems,
        notes=notes,
    )


def taxonomy_of(lineages: Iterable[tuple[str, dict[str, str]]], class_names: Sequence[str]) -> Taxonomy | None:
    """Keep for each class the taxa on which its rows agree, and the ranks that have more than the classes themselves.

    Args:
        lineages: A class's name and its taxon at each rank, the widest rank first. A class may come many times.
        class_names: The order of the result.

    Example:
        >>> fox = {"family": "Canidae", "species": "Vulpes vulpes"}
        >>> taxonomy_of([("Vulpes vulpes", fox)], ["blank", "Vulpes vulpes"])
        {'family': [None, 'Canidae']}
    """
    taxa: dict[str, dict[str, set[str]]] = {}
    for name, lineage in lineages:
        is_below_class = False
        for rank, taxon in lineage.items():
            taxa_of_class = taxa.setdefault(rank, {}).setdefault(name, set())
            if taxon and not is_below_class:
                taxa_of_class.add(taxon)
            is_below_class |= taxon == name
    taxonomy = {}
    for rank in reversed(taxa):
        found = [taxa[rank].get(name, set()) for name in class_names]
        parents = [min(options) if len(options) == 1 else None for options in found]
        if any(parent not in (None, name) for parent, name in zip(parents, class_names, strict=True)):
            taxonomy[rank] = parents
    return taxonomy or None
