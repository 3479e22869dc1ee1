"""From the table of examples to a catalog: boxes, repeats, labels, groups and splits, with each row accounted for."""

from array import array
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import (
    SPLITS,
    Catalog,
    FilePaths,
    Indices,
    Labels,
    Reader,
    Split,
    Taxonomy,
    agreed,
    column_key,
    group_ids,
    natural_order,
    with_final_classes,
)
from lpl_lightning.data.images.crops import Crops
from lpl_lightning.functional.folds import first_linked
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.examples import NO_LABEL, Example, Examples
from lpl_lightning.readers.placing import NO_BOX, place_boxes
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import FrameSurvey, Grid
from lpl_lightning.utilities.messages import LPLError, listing
from lpl_lightning.utilities.parts import describe_or_none

# A pass over many rows is several times as fast with these as with a loop.
_IMAGE, _LABELS, _UNKNOWN = map(attrgetter, ("image", "labels", "unknown"))


class NoBoxesError(LPLError):
    """Boxes were asked for, and the data has none."""

    def __init__(self, root: object) -> None:
        super().__init__(
            f"Found no boxes in {root}.\nGive COCO, YOLO, VOC or LabelMe labels, or a table with columns xmin, ymin, "
            "xmax and ymax. For whole images: --data.crops false."
        )


class LabelFileReader(Reader):
    """A reader that fills the table of examples. One that names its label files is weighed against the others."""

    layout: str

    def label_files(self, survey: Survey) -> list[Path]:
        """Return the files that hold labels in this reader's format."""
        return []

    def list_examples(self, found: Examples) -> None:
        raise NotImplementedError

    def recognises(self, root: Path) -> bool:
        return bool(self.label_files(Survey(root)))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        return with_final_classes(self.read_surveyed(Survey(root), task), {})

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        """Do what :meth:`read` does, without listing any folder again."""
        survey.task = task
        found = Examples(self.layout, survey=survey, reader=describe_or_none(self))
        self.list_examples(found)
        found.label_files = [] if isinstance(survey, FrameSurvey) else self.label_files(survey)
        return finish(found)


def finish(found: Examples) -> Catalog:
    """Turn the rows into splits. A row that is neither among them nor left out for a reason gets a warning."""
    survey = found.survey
    _balance(found)
    if found.joins_rows:
        _check_apart(found.rows)
    if survey.crops:
        _take_boxes(found)
    if survey.labelled:
        _settle_labels(found)
    _balance(found)
    if not found.rows:
        reasons = listing(dict.fromkeys(found.problems), 3, "; ") or found.accounts[-1]
        cure = "\nIf images are missing, move the label file to the folder that its paths start from."
        wanted = "labelled images" if survey.labelled else "images"
        raise LPLError(f"{survey.root} has no {wanted}. {reasons}{cure if survey.crops else ''}")
    by_split = {"predict": found.rows}
    if survey.labelled:
        by_split = {name: [row for row in found.rows if row.split == name] for name in SPLITS}
        _settle_classes(found, next(filter(None, by_split.values())))
    for name, rows in by_split.items():
        if rows:
            found.splits[name] = _as_split(found, rows)
    found.has_boxes = not survey.crops and any(row.drawing for row in found.rows)
    found.problems = list(dict.fromkeys(found.problems))
    found.notes = list(dict.fromkeys(found.notes))
    found.rows = []
    return found


def _balance(found: Examples) -> None:
    lost = found.accounts[-1].used - len(found.rows)
    found.leave_out("that were not understood", found.survey.root, lost)
    if lost:
        found.warnings.append(f"{lost:,} row(s) were not understood. Give a table with the columns image and label.")


def _check_apart(rows: list[Example]) -> None:
    firsts: dict[str, Example] = {}
    for row in rows if len({row.split for row in rows}) > 1 else ():
        first = firsts.setdefault(row.image, row)
        if first.split != row.split:
            raise LPLError(
                f"{row} puts {row.image} in {row.split}, but it is also in {first.split} (row {first.row}).\n"
                "Keep each image in one split or, if a column says so, ignore it: "
                f"{option_flags('LabelTable', 'split_column', 'none')}."
            )


def _take_boxes(found: Examples) -> None:
    has_drawings = any(row.drawing for row in found.rows)
    found.rows = place_boxes(found)
    left_out = found.accounts[-1].left_out
    if not has_drawings or not (found.rows or found.problems or left_out.keys() - {NO_BOX}):
        raise NoBoxesError(found.survey.root)
    found.layout += " boxes"
    found.task = found.survey.task or "single_label"
    found.notes.append("Each box is an example, and those of one image stay together.")
    used = {name for row in found.rows for name in row.labels}
    found.class_names = [name for name in found.class_names if name in used]


def _settle_labels(found: Examples) -> None:
    """Join the rows that are one example, decide the task, and leave out what has no label."""
    if found.survey.crops and any(len(row.labels) > 1 for row in found.rows):
        found.task = "multi_label"
    if found.survey.crops or (found.joins_rows and len(set(map(_IMAGE, found.rows))) < len(found.rows)):
        _join_rows(found)
    if any(map(_UNKNOWN, found.rows)) or max(map(len, map(_LABELS, found.rows)), default=0) > 1:
        found.task = "multi_label"
    if all(map(_LABELS, found.rows)):
        return
    splits_with_labels = {row.split for row in found.rows if row.labels}
    blank_is_an_answer = set() if found.survey.crops or found.task == "single_label" else {"train", "val"}
    if blank_is_an_answer and ("test" in splits_with_labels or not splits_with_labels):
        blank_is_an_answer.add("test")
    rows, found.rows = found.rows, []
    for row in rows:
        if row.labels or row.split in blank_is_an_answer:
            found.rows.append(row)
        else:
            found.leave_out(NO_LABEL, row)


def _join_rows(found: Examples) -> None:
    """Rows of one image, or of one box, become one. A box with two classes stays two examples of single-label data."""
    firsts: dict[Hashable, Example] = {}
    repeats = []
    for row in found.rows:
        key = (row.split, row.image, row.box, found.task == "multi_label" or row.labels) if row.box else row.image
        first = firsts.setdefault(key, row)
        if first is row:
            continue
        is_repeat = set(row.labels) <= set(first.labels) and set(row.unknown) <= set(first.unknown)
        found.leave_out("that repeat another" if is_repeat else "whose labels join those of an earlier one", row)
        if is_repeat or (first.group and row.group and first.group != row.group):
            repeats.append((first, row))
        first.labels = tuple(dict.fromkeys([*first.labels, *row.labels]))
        first.unknown = tuple(dict.fromkeys([*first.unknown, *row.unknown]))
        first.group = first.group or row.group
    found.rows = list(firsts.values())
    found.warnings += islice(_differences(repeats), 1)


def _differences(repeats: list[tuple[Example, Example]]) -> Iterator[str]:
    """Yield a warning for each pair of rows that were joined, though their other columns tell them apart."""
    cells = _cells_of(chain.from_iterable(repeats))
    for first, row in repeats:
        if isinstance(row.origin, Grid) and row.origin is first.origin:
            columns = zip(row.origin.names, cells[row.origin, first.row], cells[row.origin, row.row], strict=True)
            names = [name for name, one, other in columns if one != other]
            names = [name for name in names if column_key(name) not in ("", *column_names.BOOKKEEPING)]
            if names:
                yield (
                    f"Rows {first.row} and {row.row} of {row.origin} are taken as one example of {row.image}, though "
                    f"they differ in {listing(map(repr, names), 4)}. If each is a box or a point, add "
                    "--data.crops true. Otherwise keep the row that is right."
                )


def _cells_of(rows: Iterable[Example]) -> dict[tuple[object, int], list[str]]:
    """Read these rows of their tables again."""
    wanted = {(row.origin, row.row) for row in rows}
    grids = {origin for origin, _ in wanted if isinstance(origin, Grid)}
    return {(grid, row): cells for grid in grids for row, cells in grid.rows() if (grid, row) in wanted}


def _settle_classes(found: Examples, first_split: list[Example]) -> None:
    """The classes are the declared ones, or else those of the first split, which is normally train."""
    names = found.class_names or sorted(_names_in(first_split), key=natural_order)
    limits.check(found.survey.root, classes=len(names))
    if not names:
        raise LPLError(f"{found.survey.root} has images, but none of them has a label.")
    found.untrained = sorted(_names_in(found.rows).difference(names))
    found.class_names = [*names, *found.untrained]
    found.taxonomy = _taxonomy_of(found.lineages, found.class_names)


def _names_in(rows: list[Example]) -> set[str]:
    return set(chain.from_iterable(chain(map(_LABELS, rows), filter(None, map(_UNKNOWN, rows)))))


def _as_split(found: Examples, rows: list[Example]) -> Split:
    places = {name: place for place, name in enumerate(found.class_names)}
    labels = Labels.named(list(map(_LABELS, rows)) if found.survey.labelled else [()] * len(rows), places)
    if any(map(_UNKNOWN, rows)):
        unknown = [[name for name in dict.fromkeys(row.unknown) if name not in row.labels] for row in rows]
        labels = replace(labels, unknown=Labels.named(unknown, places))
    paths = FilePaths(map(_IMAGE, rows))
    origins = dict.fromkeys([row.origin for row in rows])
    split = Split.whole(paths, labels, listing(origins, 2, " or "), array("q", [row.row for row in rows]))
    if found.survey.crops:
        split = replace(split, crops=Crops(paths, [row.box for row in rows if row.box]))
    if not found.survey.labelled:
        return replace(split, columns=_other_columns(found.survey, rows) if len(origins) == 1 else None)
    groups = [row.group or "" if row.box else row.group for row in rows]
    ids = group_ids(groups, sum(map(len, found.splits.values())), found.group_names)
    return replace(split, groups=_joined_by_image(ids, paths) if split.crops and ids is not None else ids)


def _joined_by_image(groups: Indices, images: Sequence[str]) -> Indices:
    """Give one id to all boxes that an image or a group ties together.

    It is the largest among theirs. So a named group keeps an id that other splits know, and the rest get negative ones.
    """
    links: list[tuple[Any, Any]] = sorted(zip(groups.tolist(), images, strict=True), reverse=True)
    largest = first_linked(links)
    return np.array([largest[image] for image in images], dtype=np.int64)


def _other_columns(survey: Survey, rows: list[Example]) -> Any:
    """A DataFrame keeps its types and its index. A file's cells stay text."""
    grid = rows[0].origin
    if isinstance(survey, FrameSurvey):
        return survey.frame.iloc[[row.row - 1 for row in rows]]
    if not isinstance(grid, Grid):
        return None
    from pandas import DataFrame

    cells = _cells_of(rows)
    return DataFrame([cells[grid, row.row] for row in rows], columns=grid.names)


def _taxonomy_of(lineages: Iterable[tuple[str, dict[str, str]]], class_names: Sequence[str]) -> Taxonomy | None:
    """Keep for each class the taxa on which its rows agree, and the ranks that have more than the classes themselves.

    Args:
        lineages: A class's name and its taxon at each rank, the widest rank first. A class may come many times.
        class_names: The order of the result.

    Example:
        >>> fox = {"family": "Canidae", "species": "Vulpes vulpes"}
        >>> _taxonomy_of([("Vulpes vulpes", fox)], ["blank", "Vulpes vulpes"])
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
        parents = [agreed(taxa[rank].get(name, ())) for name in class_names]
        if any(parent not in (None, name) for parent, name in zip(parents, class_names, strict=True)):
            taxonomy[rank] = parents
    return taxonomy or None
