"""The images to label next as a table, and the labels that come back in such a table."""

import os
from pathlib import Path

import pandas as pd

from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.functional.targets import Task
from lpl_lightning.labelling.session import Session
from lpl_lightning.labelling.sheet import Sheet
from lpl_lightning.labelling.store import Change, LabelStore
from lpl_lightning.utilities.errors import LPLError, check_range
from lpl_lightning.utilities.files import as_text_cell


def suggest(
    folder: str | os.PathLike[str],
    *,
    count: int = 50,
    labels: str | os.PathLike[str] | None = None,
    task: Task | None = None,
    embedder: ImageEmbedder | None = None,
) -> pd.DataFrame:
    """Return the images of a folder to label next, in the columns ``image``, ``proposed`` and ``reason``.

    Args:
        folder: The images, at any depth.
        count: How many to choose.
        labels: The table of the labels so far, by default ``labels.csv`` in the folder if there is one.
        task: Give ``multi_label`` if images can have several labels, and none has yet.
        embedder: Gives the features. The default shares its cache with ``lpl fit --config photos``.
    """
    check_range("count", count, 1)
    if labels is not None and not Path(labels).expanduser().is_file():
        raise LPLError(f"There is no table {labels}. Correct the path, or give none to start without labels.")
    session = Session(folder, embedder or ImageEmbedder(), labels, task)
    session.embed()
    rows = [(card.image, ";".join(card.proposed or ()), card.reason) for card in session.to_label(count)]
    return pd.DataFrame(rows, columns=["image", "proposed", "reason"])


def add_labels(store: LabelStore, path: Path) -> list[Change]:
    """Copy the filled cells of a table's column ``label`` into the store, whose table gets a backup first."""
    changes = labels_to_add(store, path)
    if any(change.before is not None for change in changes):
        store.back_up()
    return store.apply(changes)[0]


def labels_to_add(store: LabelStore, path: Path) -> list[Change]:
    """Return how a list of suggestions, or a run's ``review.csv``, differs from the store."""
    if not path.is_file():
        raise LPLError(f"There is no table {path}.")
    current = store.read()
    given = Sheet(path, store.folder, current.task)
    if given.label_column is None:
        raise LPLError(f"{path} has no column named label. Add one, and write the images' classes in it.")
    if current.task == "multi_label" and "doubt" in given.header:
        raise LPLError(f"{path} shows only one label of each image. Correct multi-label data with lpl label.")
    unescaped = {as_text_cell(name): name for names in current.labels.values() for name in names}
    labels = {image: tuple(unescaped.get(name, name) for name in names) for image, names in given.labels.items()}
    changes = [Change(image, current.labels.get(image), names) for image, names in labels.items() if names]
    return [change for change in changes if change.before != change.after]
