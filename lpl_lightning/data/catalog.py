"""What a reader is, and what it returns: where each image is, and its labels."""

import re
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpl_lightning.data.class_names import respelled
from lpl_lightning.data.drawings import Drawing
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.images.crops import Box, Crops
from lpl_lightning.data.labels import Indices, Labels, group_ids
from lpl_lightning.data.limits import check_classes
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.errors import LPLError, listing
from lpl_lightning.utilities.parts import Part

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
class Catalog:
    """A data set as read.

    Attributes:
        layout: The format that was found.
        task: Whether an image can have several labels.
        class_names: One map for all splits.
        splits: Some of ``train``, ``val`` and ``test``.
        problems: Rows that could not be used. They stop training like unreadable files.
        notes: What was passed over or assumed.
        taxonomy: The ranks above the classes, if the data gives them.
        drawings: By split and image file, the calls that read its boxes. They raise a ValueError for bad coordinates.
    """

    layout: str
    task: Task
    class_names: list[str]
    splits: dict[str, Split]
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    taxonomy: Taxonomy | None = None
    drawings: dict[tuple[str, str], list[Callable[[], Drawing]]] = field(default_factory=dict)


class SplitBuilder:
    """Collects image files and their class names."""

    def __init__(self, origin: object) -> None:
        self.origin = str(origin)
        self.paths = FilePaths()
        self.names: dict[str, int] = {}
        self.drawings: dict[str, list[Callable[[], Drawing]]] = {}
        self._classes = array("q")
        self._offsets = array("q", [0])
        self._rows = array("q")
        self._unknown_classes = array("q")
        self._unknown_images = array("q")
        self._groups: list[str | None] = []

    def add(
        self,
        path: str,
        names: Iterable[str],
        row: int = 0,
        *,
        group: str | None = None,
        unknown: Iterable[str] = (),
        drawing: Callable[[], Drawing] | None = None,
    ) -> None:
        """Add an image.

        Args:
            path: Its file.
            names: Its classes.
            row: Where it is listed, or 0.
            group: Its patient, track or the like. A blank one is a group of its own.
            unknown: Labels that it may or may not have. One that is also in ``names`` counts as present.
            drawing: Reads its boxes, should they be wanted.
        """
        for name in names:
            if name not in self.names:
                self._add_class(name)
            self._classes.append(self.names[name])
        if unknown:
            self._add_unknown(unknown)
        if drawing is not None:
            self.drawings.setdefault(path, []).append(drawing)
        self.paths.append(path)
        self._offsets.append(len(self._classes))
        self._rows.append(row)
        self._groups.append(group)

    def build(self, class_names: Sequence[str], *, images_before: int = 0) -> Split:
        """Return the split. ``images_before`` counts those of earlier splits, to keep their blank groups apart."""
        classes = np.array(self._classes, dtype=np.int64)
        labels = Labels(classes, np.array(self._offsets), len(self.names), self._unknown_labels())
        groups = group_ids(self._groups, images_before)
        split = Split(self.paths, labels, np.arange(len(labels)), self.origin, self._rows, groups)
        return split.renamed(list(self.names), class_names)

    def _add_class(self, name: str) -> None:
        self.names[name] = len(self.names)
        check_classes(len(self.names), self.origin)

    def _add_unknown(self, names: Iterable[str]) -> None:
        present = set(self._classes[self._offsets[-1] :])
        for name in dict.fromkeys(names):
            if name not in self.names:
                self._add_class(name)
            if self.names[name] not in present:
                self._unknown_classes.append(self.names[name])
                self._unknown_images.append(len(self.paths))

    def _unknown_labels(self) -> Labels | None:
        if not self._unknown_classes:
            return None
        offsets = np.searchsorted(self._unknown_images, np.arange(len(self.paths) + 1))
        return Labels(np.array(self._unknown_classes, dtype=np.int64), offsets, len(self.names))


def build_catalog(
    layout: str,
    task: Task,
    builders: Mapping[str, SplitBuilder],
    *,
    origin: object,
    class_names: Sequence[str] | None = None,
    problems: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Catalog:
    """Give all splits one class map: the declared one, or else that of the first split, which is normally train."""
    used = [name for name in SPLITS if name in builders and builders[name].paths]
    if not used:
        raise LPLError(f"{origin} has no labelled images. {listing(problems, 3, '; ')}".strip())
    names = list(class_names or sorted(builders[used[0]].names, key=natural_order))
    check_classes(len(names), origin)
    if not names:
        raise LPLError(f"{origin} has images, but none of them has a label.")
    splits = {}
    images_before = 0
    for name in used:
        splits[name] = builders[name].build(names, images_before=images_before)
        images_before += len(splits[name])
    drawings = {(name, path): calls for name in used for path, calls in builders[name].drawings.items()}
    return Catalog(layout, task, names, splits, list(problems), list(notes), drawings=drawings)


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
