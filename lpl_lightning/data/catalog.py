"""What a reader is, and what it returns: where each image is, and its labels."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from lpl_lightning.data.class_names import plain_name, respelled
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.images.crops import Box, Crops
from lpl_lightning.data.images.opening import open_image
from lpl_lightning.data.labels import Indices, Labels
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.errors import LPLError, listing
from lpl_lightning.utilities.parts import Part, Spec

if TYPE_CHECKING:
    from pandas import DataFrame


Taxonomy = dict[str, list[str | None]]
"""For each rank above the classes, the finest first, each class's taxon, or None where that is not known."""
SPLITS = ("train", "val", "test")
_SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
    "holdout": "test",
}


def split_named(name: str) -> str | None:
    """Return the split that a folder, file or cell of this name stands for."""
    return _SPLIT_NAMES.get(name.strip().casefold())


def natural_order(name: str) -> tuple[list[Any], str]:
    """Sort key that puts 2 before 10."""
    pieces: list[Any] = re.split(r"0*([0-9]+)", name)
    pieces[1::2] = [(len(digits), digits) for digits in pieces[1::2]]
    return pieces, name


@dataclass(frozen=True)
class Split:
    """Some of the images in ``store``, with their labels.

    Attributes:
        store: File paths, a uint8 array (N, H, W, 3) or a torch Dataset.
        labels: Labels of the selected images.
        index: Their positions in ``store``.
        origin: The file or folder that listed them.
        rows: For each entry of ``store``, its row in that file.
        groups: For each selected image, the id of its patient, track or other group. Ids are not consecutive, and
            mean the same in all splits. None if the data has no groups.
        columns: For each entry of ``store``, its row of the table that lists the images to predict on, if there is one.
        intensity: How its files are brought to 8-bit RGB, if they are deep or have many channels.
        crops: For each entry of ``store``, the box that is the example. None if the whole images are.
    """

    store: Any
    labels: Labels
    index: Indices
    origin: str = ""
    rows: Sequence[int] = ()
    groups: Indices | None = None
    columns: "DataFrame | None" = None
    intensity: Intensity | None = None
    crops: Crops | None = None

    @classmethod
    def whole(cls, store: Any, labels: Labels, origin: str = "", rows: Sequence[int] = ()) -> "Split":
        return cls(store, labels, np.arange(len(labels)), origin, rows)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def has_files(self) -> bool:
        return isinstance(self.store, FilePaths)

    @property
    def has_dataset(self) -> bool:
        """Whether the images come from a Dataset that someone else wrote."""
        return not isinstance(self.store, FilePaths | np.ndarray)

    @property
    def table(self) -> "DataFrame | None":
        """The selected images' rows of ``columns``."""
        return None if self.columns is None else self.columns.iloc[self.index]

    def take(self, images: Indices) -> "Split":
        groups = None if self.groups is None else self.groups[images]
        return replace(self, labels=self.labels.take(images), index=self.index[images], groups=groups)

    def name(self, image: int) -> str:
        """Return the image's path or, where it has none, its position."""
        return self.store[self.index[image]] if self.has_files else str(self.index[image])

    def box(self, image: int) -> Box | None:
        """Return the part of the file that is the example, or None if all of it is."""
        return None if self.crops is None else self.crops.boxes[self.index[image]]

    def open(self, image: int, at_least: int | None = None) -> Image.Image:
        """Decode an example that is in a file. A JPEG may be decoded at a smaller scale, with sides ``at_least``."""
        if self.crops is not None:
            return self.crops.open(self.index[image], self.intensity)
        return open_image(self.name(image), at_least=at_least, intensity=self.intensity)

    def place(self, image: int) -> str:
        """Say where the image is listed, for a message."""
        row = self.rows[self.index[image]] if self.rows else 0
        return f"{self.origin} row {row}: {self.name(image)}" if row else self.name(image)

    def renamed(self, old: Sequence[str], new: Sequence[str]) -> "Split":
        """Number the classes by their place in ``new``. A class that is not there is an error."""
        places = {name: place for place, name in enumerate(new)}
        spelled = old if places.keys() >= set(old) else respelled(old, new)
        mapping = np.array([places.get(name, -1) for name in spelled], dtype=np.int64)
        foreign = np.flatnonzero((mapping < 0) & (self.labels.counts > 0))
        if len(foreign):
            first = self.place(int(self.labels.members[foreign[0]][0]))
            names = listing(repr(old[index]) for index in foreign.tolist())
            raise LPLError(
                f"Class {names} is not in the training split ({first}).\n"
                "Correct its name, give it training images, or remove it."
            )
        return replace(self, labels=self.labels.renumbered(mapping, len(new)))


class FilePaths(list[str]):
    """A list of image files, told apart from a list that serves as a Dataset."""


@dataclass
class Account:
    """What became of the rows, the boxes or the image files: each was used, or left out for a reason."""

    unit: str
    total: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    first_places: dict[str, object] = field(default_factory=dict)

    @property
    def used(self) -> int:
        return self.total - self.left_out.total()

    def leave_out(self, reason: str, place: object, count: int = 1) -> None:
        """``reason`` follows a number, as in "3 without a label"."""
        if count:
            self.left_out[reason] += count
            self.first_places.setdefault(reason, place)

    def __str__(self) -> str:
        parts = [f"{count:,} {reason} (such as {self.first_places[reason]})" for reason, count in self.left_out.items()]
        if not parts:
            return f"{self.unit}: all {self.total:,} are used."
        return f"{self.unit}: {self.used:,} of {self.total:,} are used. Left out: {'; '.join(parts)}."


@dataclass
class Catalog:
    """A data set as read.

    Attributes:
        layout: The format that was found.
        task: Whether an image can have several labels.
        class_names: One map for all splits.
        splits: Some of ``train``, ``val`` and ``test``.
        problems: Rows that could not be used. They stop training like unreadable files.
        notes: What was assumed.
        taxonomy: The ranks above the classes, if the data gives them.
        accounts: What became of all that was read.
        warnings: What may have been misread, each with its cure.
        label_files: Those that were read.
        reader: The description of a reader that reads such data without guessing.
        group_names: The name behind each id of a group.
        untrained: Those of ``class_names`` that only later splits have. :func:`with_final_classes` refuses them.
        has_boxes: Whether ``crops`` could read the data too.
    """

    layout: str = ""
    task: Task = "single_label"
    class_names: list[str] = field(default_factory=list)
    splits: dict[str, Split] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    taxonomy: Taxonomy | None = None
    accounts: list[Account] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    label_files: list[Path] = field(default_factory=list)
    reader: Spec | None = None
    group_names: dict[int, str | None] = field(default_factory=dict)
    untrained: Sequence[str] = ()
    has_boxes: bool = False


def with_final_classes(catalog: Catalog, renames: Mapping[str, str], order: Sequence[str] = ()) -> Catalog:
    """Rename, merge and drop classes, and refuse those that only later splits have.

    Args:
        catalog: As read. It is changed.
        renames: New names by old ones. An empty one drops the class, and single-label images with it.
        order: A trained model's classes. If the data's differ only in characters that are not seen, they are taken.
    """
    idle = set(list(renames)[1:]).difference(map(plain_name, catalog.class_names))  # the first row may be a header
    if renames:
        changed = [name for name in catalog.class_names if renames.get(plain_name(name), name) != name]
        catalog.notes.append(
            f"--data.rename changes {len(changed)} class(es): {listing(map(repr, changed)) or 'none'}."
        )
    if idle:
        catalog.notes.append(f"It also names {listing(map(repr, sorted(idle)))}, which the data does not have.")
    new_names = [renames.get(plain_name(name), name) for name in catalog.class_names]
    trained = [new for old, new in zip(catalog.class_names, new_names, strict=True) if old not in catalog.untrained]
    final = list(dict.fromkeys(filter(None, trained)))
    if set(final) != set(order) and set(map(plain_name, final)) == set(map(plain_name, order)):
        final = list(order)
    if not final:
        raise LPLError("--data.rename leaves out every class. Give some of them a new name.")
    if final == catalog.class_names:
        return catalog
    distinct = {name: place for place, name in enumerate(dict.fromkeys(filter(None, new_names)))}
    mapping = np.array([distinct.get(name, -1) for name in new_names])
    account = Account("Examples", sum(map(len, catalog.splits.values())))
    for name, split in catalog.splits.items():
        labels = split.labels.renumbered(mapping, len(distinct))
        is_dropped = (labels.sizes == 0) & (catalog.task == "single_label")
        account.leave_out("whose class --data.rename drops", split.place(is_dropped.argmax()), int(is_dropped.sum()))
        kept = replace(split, labels=labels).take(np.flatnonzero(~is_dropped))
        catalog.splits[name] = kept.renamed(list(distinct), final)
    catalog.splits = {name: split for name, split in catalog.splits.items() if len(split)}
    if account.left_out:
        catalog.accounts.append(account)
    spelled = respelled(new_names, final)
    for taxa in (catalog.taxonomy or {}).values():
        taxa[:] = [agreed(taxon for name, taxon in zip(spelled, taxa, strict=True) if name == own) for own in final]
    return replace(catalog, class_names=final, untrained=())


def agreed(taxa: Iterable[str | None]) -> str | None:
    """Return the taxon, if all are the same."""
    distinct = set(taxa)
    return distinct.pop() if len(distinct) == 1 else None


class Reader(Part):
    """Lists the images and labels of one layout, without opening the images."""

    def recognises(self, root: Path) -> bool:
        """Tell, by a quick look, whether ``root`` has this layout."""
        return False

    def prepare(self) -> None:
        """Download what :meth:`read` needs. One process per node calls it."""

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        """Read ``root``. ``task`` is what the caller expects, and only settles what the files leave open."""
        raise NotImplementedError
