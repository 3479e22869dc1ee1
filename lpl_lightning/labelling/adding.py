"""Taking over the labels that someone has written into another table."""

import os
from pathlib import Path

from lpl_lightning.data.catalog import column_key
from lpl_lightning.labelling.store import Change, LabelStore, Sheet
from lpl_lightning.readers.tables.delimited import DELIMITERS, records
from lpl_lightning.readers.tables.grid import Names, names_in_cells
from lpl_lightning.readers.text import read_label_text
from lpl_lightning.utilities.files import as_text_cell
from lpl_lightning.utilities.messages import LPLError, listing


def add_labels(store: LabelStore, path: Path, by: str | None = None) -> list[Change]:
    """Copy the filled cells of a table's column ``label`` into the store, whose table gets a backup first."""
    changes = labels_to_add(store, path, by)
    if any(change.before is not None for change in changes):
        store.back_up()
    return store.apply(changes)[0]


def labels_to_add(store: LabelStore, path: Path, by: str | None = None) -> list[Change]:
    """Return how suggestions, predictions or a run's ``review.csv`` differ from the store.

    With ``by``, a label goes to all images of its image's group.
    """
    if not path.is_file():
        raise LPLError(f"There is no table {path}.")
    current = store.read()
    text = read_label_text(path, [])
    cuts = ([cells for _, cells in records(text, delimiter, path)] for delimiter in DELIMITERS)
    tables = (cut[top:] for cut in cuts for top, row in enumerate(cut) if "label" in map(column_key, row))
    header, *rows = next(tables, [list[str]()])
    keys = list(map(column_key, header))
    if {"images", "class1"} <= set(keys):  # as lpl predict --by writes it
        labels = _labels_of_groups(current, [dict(zip(keys, row, strict=False)) for row in rows], keys, path, by)
    else:
        given = Sheet(path, store.folder, current.task)
        if given.label_column is None or (not header and "class_1" in given.header):
            raise LPLError(f"{path} has no column named label. Add one, and write the images' classes in it.")
        if current.task == "multi_label" and "doubt" in given.header:
            raise LPLError(f"{path} shows only one label of each image. Correct multi-label data with lpl label.")
        members = current.members(by)
        of_group = {other: names for image, names in given.labels.items() for other in members.get(image, ()) if names}
        labels = of_group | {image: names for image, names in given.labels.items() if names}
    unescaped = {as_text_cell(name): name for names in current.labels.values() for name in names}
    labels = {image: tuple(unescaped.get(name, name) for name in names) for image, names in labels.items()}
    changes = [Change(image, current.labels.get(image), names) for image, names in labels.items()]
    return [change for change in changes if change.before != change.after]


def _labels_of_groups(
    current: Sheet, rows: list[dict[str, str]], keys: list[str], path: Path, by: str | None
) -> dict[str, Names]:
    """The groups are in the column ``by`` or, if the table lacks that, in its first but for ``label``."""
    column = next(key for key in (column_key(by or ""), *keys) if key in keys and key not in ("", "label"))
    labelled = [(row.get(column, ""), row["label"]) for row in rows if row.get("label")]
    cells = dict(labelled)
    if disputed := [group for group, cell in labelled if cells[group] != cell]:
        raise LPLError(f"{path} gives the {column} {listing(disputed, 3)} more than one label. Keep one row for each.")
    names_of, _ = names_in_cells(set(cells.values()), None, plural=False, task=current.task, origin=path)
    images_of = current.images_by_value(column)
    found = {group: _images_of(group, images_of, current) for group in cells}
    lacking = [group for group in cells if not found[group]]
    if lacking:
        raise LPLError(
            f"{path} labels the {column} {listing(lacking, 3)}, which {current.path} does not have. "
            "Give the table that was predicted on as --labels."
        )
    return {image: names_of[cell] for group, cell in cells.items() for image in found[group] if names_of[cell]}


def _images_of(group: str, images_of: dict[str, list[str]], current: Sheet) -> list[str]:
    """A folder is named as it was given to ``lpl predict``, and an image without a group by its own path."""
    place = os.path.abspath(group)
    alone = [name] if (name := current.folder.name_of(place)) in current.folder.index else []
    return images_of.get(group) or images_of.get(group.removeprefix("'")) or images_of.get(place) or alone
