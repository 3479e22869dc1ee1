"""The examples as they were read: their images, classes, labels and groups, and what became of all else."""

import hashlib
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from lpl_lightning.data.images import Intensity, open_image
from lpl_lightning.data.images.crops import Box, Crops
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.messages import LPLError, listing
from lpl_lightning.utilities.parts import Part, Spec

_NO_BREAK_SPACES = "\u00a0\u2007\u202f"
_ZERO_WIDTH = "\u200b\u2060\ufeff"
_PLAIN = str.maketrans(_NO_BREAK_SPACES, " " * len(_NO_BREAK_SPACES), _ZERO_WIDTH)
_SEEMS_NO_CLASS = re.compile(r"(?i)-(1|9+|100)(\.0)?|na|n/a|nan|null|_?(un|not[ _]?)label+ed|todo|tbd")
Indices = NDArray[np.int64]

# The wider unit comes first: keeping a patient together also keeps each of their lesions together.
_UNITS = (
    "patient",
    "subject",
    "participant",
    "person",
    "individual",
    "group",
    "case",
    "study",
    "lesion",
    "specimen",
    "slide",
    "video",
    "sequence",
    "seq",
    "track",
    "tracklet",
)
# Alone, these words are as likely to name a label, or a kind of scan.
_NEED_A_SUFFIX = ("subject", "person", "case", "study", "lesion", "specimen", "slide", "sequence", "seq")
_SUFFIXES = ("id", "uid", "no", "nr", "num", "number")
_NO_GROUP = ("", "na", "n/a", "nan", "null", "none", "unknown")
_NEARLY_AS_FULL = 0.9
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


def plain_name(name: str) -> str:
    r"""Remove differences that cannot be seen: no-break and zero-width spaces, and how accents are stored.

    >>> plain_name("Red\u00a0fox ")
    'Red fox'
    """
    if name.isascii():
        return name.strip()
    return unicodedata.normalize("NFC", name.translate(_PLAIN)).strip()


def same_names(first: Sequence[str], second: Sequence[str]) -> bool:
    """Tell whether two lists name the same classes in the same order."""
    return list(map(plain_name, first)) == list(map(plain_name, second))


def respelled(names: Iterable[str], known: Sequence[str]) -> list[str]:
    r"""Spell each name as ``known`` does, such as a checkpoint's class names. Other names stay as they are.

    >>> respelled(["Red fox", "Hare"], ["Red\u00a0fox"])
    ['Red\xa0fox', 'Hare']
    """
    spellings = {plain_name(name): name for name in known}
    spellings.update({name: name for name in known})
    return [spellings.get(name) or spellings.get(plain_name(name), name) for name in names]


def placeholder_among(names: Sequence[str]) -> str | None:
    """Return a name that often stands for "not labelled yet". -1 beside 1 alone does not: those two are signs."""
    if {name.removesuffix(".0").removeprefix("+") for name in names} == {"-1", "1"}:
        return None
    return next(filter(_SEEMS_NO_CLASS.fullmatch, names), None)


def case_twins(names: Iterable[str]) -> list[list[str]]:
    """Return the sets of names that differ only in case, in spacing, in full-width letters, or as 1 and 1.0 do."""
    alike: dict[str, list[str]] = {}
    for name in names:
        words = unicodedata.normalize("NFKC", name).casefold().split()
        key = " ".join(words).removesuffix(".0")
        alike.setdefault(key, []).append(name)
    return [twins for twins in alike.values() if len(twins) > 1]


def column_key(name: str) -> str:
    """Drop case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Labels:
    """Image i has the classes ``classes[offsets[i]:offsets[i + 1]]``.

    Attributes:
        unknown: For the same images, the labels that are neither present nor absent. They are in no count.
    """

    classes: Indices
    offsets: Indices
    num_classes: int
    unknown: "Labels | None" = None

    @classmethod
    def single(cls, classes: ArrayLike, num_classes: int) -> "Labels":
        values = np.asarray(classes, dtype=np.int64)
        return cls(values, np.arange(len(values) + 1), num_classes)

    @classmethod
    def checked(cls, classes: ArrayLike, num_classes: int, origin: object, cure: str = "") -> "Labels":
        """Like :meth:`single`, but refuse class indices outside ``range(num_classes)``."""
        labels = cls.single(classes, num_classes)
        outside = np.flatnonzero((labels.classes < 0) | (labels.classes >= num_classes))
        if len(outside):
            raise LPLError(
                f"{origin} has the label {labels.classes[outside[0]]} at position {outside[0]}, "
                f"but the classes are 0 to {num_classes - 1}.{cure}"
            )
        return labels

    @classmethod
    def named(cls, names_by_image: Sequence[Sequence[str]], places: Mapping[str, int]) -> "Labels":
        classes = np.fromiter(map(places.__getitem__, chain.from_iterable(names_by_image)), np.int64)
        return cls(classes, _offsets(np.fromiter(map(len, names_by_image), np.int64)), len(places))

    @classmethod
    def multi_hot(cls, matrix: NDArray) -> "Labels":
        """Read a matrix (N, C) in which 1 is present, 0 absent and -1 unknown."""
        present = matrix > 0
        is_unknown = matrix < 0
        unknown = cls.multi_hot(is_unknown) if is_unknown.any() else None
        return cls(np.nonzero(present)[1], _offsets(present.sum(1)), matrix.shape[1], unknown)

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Put the images of several parts with the same classes one after the other."""
        unknown = None
        if any(part.unknown is not None for part in parts):
            unknown = cls.joined(
                [part.unknown or part.renumbered(np.full(part.num_classes, -1), part.num_classes) for part in parts]
            )
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(np.concatenate([part.classes for part in parts]), _offsets(sizes), parts[0].num_classes, unknown)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> Indices:
        """Labels per image."""
        return np.diff(self.offsets)

    @cached_property
    def counts(self) -> Indices:
        """Images per class."""
        return np.bincount(self.classes, minlength=self.num_classes)

    @property
    def unknown_counts(self) -> Indices:
        """Per label, the images for which it is unknown."""
        if self.unknown is None:
            return np.zeros(self.num_classes, dtype=np.int64)
        return self.unknown.counts

    @cached_property
    def members(self) -> list[Indices]:
        """Each class's images, ascending."""
        by_class = np.argsort(self.classes, kind="stable")
        return np.split(self.owners[by_class], self.counts.cumsum()[:-1])

    @property
    def owners(self) -> Indices:
        """For each entry of ``classes``, its image."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def of(self, image: int) -> Indices:
        return self.classes[self.offsets[image] : self.offsets[image + 1]]

    def take(self, images: Indices) -> "Labels":
        sizes = self.sizes[images]
        offsets = _offsets(sizes)
        shifts = self.offsets[images] - offsets[:-1]
        positions = np.repeat(shifts, sizes) + np.arange(offsets[-1])
        unknown = None if self.unknown is None else self.unknown.take(images)
        return Labels(self.classes[positions], offsets, self.num_classes, unknown)

    def renumbered(self, mapping: Indices, num_classes: int) -> "Labels":
        """Turn class c into ``mapping[c]``, or drop it if that is negative. Classes that become one count once."""
        classes = mapping[self.classes]
        kept = np.sort(np.unique(self.owners * (num_classes + 1) + classes, return_index=True)[1])
        kept = kept[classes[kept] >= 0]
        offsets = _offsets(np.bincount(self.owners[kept], minlength=len(self)))
        unknown = None if self.unknown is None else self.unknown.renumbered(mapping, num_classes)
        return Labels(classes[kept], offsets, num_classes, unknown)

    def target(self, multilabel: bool) -> torch.Tensor:
        """Return class indices (N,), or float rows (N, C) in which 1 is present, 0 absent and -1 unknown."""
        if not multilabel:
            return torch.tensor(self.classes)
        matrix = np.zeros((len(self), self.num_classes), dtype=np.float32)
        if self.unknown is not None:
            matrix[self.unknown.owners, self.unknown.classes] = -1
        matrix[self.owners, self.classes] = 1
        return torch.from_numpy(matrix)


def _offsets(sizes: Indices) -> Indices:
    return np.concatenate([[0], sizes.cumsum()])


def usual_group_column(header: Sequence[str], cells_of: Callable[[str], Iterable[object]] | None = None) -> str | None:
    """Return the column whose name says that it holds groups. Among several, that of the widest unit wins.

    With ``cells_of``, which gives a column's cells, only those count that are nearly as well filled as the best.
    Sites are not taken: there are often too few to hold one out, and in medical tables they are parts of the body.

    Example:
        >>> usual_group_column(["image", "lesion_id", "Patient ID", "Patient Age"])
        'Patient ID'
    """
    columns: dict[str, str] = {}
    for name in header:
        columns.setdefault(column_key(name), name)
    spellings = [unit + suffix for unit in _UNITS for suffix in (*_SUFFIXES, "")]
    names = [columns[spelling] for spelling in spellings if spelling in columns and spelling not in _NEED_A_SUFFIX]
    if cells_of is not None:
        filled = {name: sum(str(cell).casefold() not in _NO_GROUP for cell in cells_of(name)) for name in names}
        names = [name for name in names if filled[name] and filled[name] >= _NEARLY_AS_FULL * max(filled.values())]
    return names[0] if names else None


def group_ids(
    names: Sequence[str | None], images_before: int = 0, known: dict[int, str | None] | None = None
) -> Indices | None:
    """Return an id for each image's group, or None if no image has one. ``known`` is told each id's name.

    A name's id is its hash, so it is the same in tables that are read apart. Each blank gets a negative id of its own,
    after those of ``images_before`` other images.
    """
    distinct = set(names)
    if distinct <= {None}:
        return None
    id_of = {name: _id_of(name) for name in distinct}
    if known is not None:
        known.update(zip(id_of.values(), id_of, strict=True))
    ids = np.array([id_of[name] for name in names], dtype=np.int64)
    blank = np.flatnonzero(ids < 0)
    ids[blank] = -1 - images_before - blank
    return ids


def _id_of(name: str | None) -> int:
    text = (name or "").strip()
    if not text:
        return -1
    digest = hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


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


def joined_splits(parts: Mapping[str, Catalog], class_names: list[str] | None) -> Catalog:
    """Make each catalog of one split a split of the whole. The first gives the classes unless they are known."""
    first = next(iter(parts.values()))
    known = class_names or first.class_names
    others = sorted({name for part in parts.values() for name in respelled(part.class_names, known)}.difference(known))
    whole = _without_splits(list(parts.values()), [*known, *others])
    for name, part in parts.items():
        whole.splits[name] = part.splits["train"].renamed(part.class_names, whole.class_names)
    return replace(whole, untrained=others, taxonomy=whole.taxonomy if class_names is None else None)


def joined_catalogs(parts: Sequence[Catalog]) -> Catalog:
    """Pool data sets of image files, split by split. A class or a group with one name is the same in all."""
    first = parts[0]
    if not all(split.has_files for part in parts for split in part.splits.values()):
        raise LPLError("extra_root joins folders and tables of image files. Give the arrays as one data set.")
    names = list(dict.fromkeys(name for part in parts for name in respelled(part.class_names, first.class_names)))
    whole = _without_splits(parts, names)
    if any(part.task == "multi_label" for part in parts):
        whole.task = "multi_label"
    if added := names[len(first.class_names) :]:
        whole.notes.append(f"extra_root adds the class(es) {listing(map(repr, added))}.")
    for name in SPLITS:
        if splits := [part.splits[name].renamed(part.class_names, names) for part in parts if name in part.splits]:
            whole.splits[name] = _concatenated(splits, blanks_from=sum(map(len, whole.splits.values())))
    return whole


def _without_splits(parts: Sequence[Catalog], class_names: list[str]) -> Catalog:
    """Return the first catalog with further classes, and with what there is to say of all of them."""
    taxonomy = parts[0].taxonomy
    return replace(
        parts[0],
        class_names=class_names,
        splits={},
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        accounts=[account for part in parts for account in part.accounts],
        problems=[problem for part in parts for problem in part.problems],
        taxonomy=taxonomy and {rank: taxa + [None] * (len(class_names) - len(taxa)) for rank, taxa in taxonomy.items()},
    )


def _concatenated(splits: list[Split], blanks_from: int) -> Split:
    paths = FilePaths(split.name(image) for split in splits for image in range(len(split)))
    whole = Split.whole(paths, Labels.joined([split.labels for split in splits]), splits[0].origin)
    if any(split.groups is not None for split in splits):
        groups = np.concatenate([np.full(len(split), -1) if split.groups is None else split.groups for split in splits])
        whole = replace(whole, groups=np.where(groups < 0, -1 - blanks_from - whole.index, groups))
    boxes: list[Any] = [split.box(image) for split in splits for image in range(len(split))]
    return whole if splits[0].crops is None else replace(whole, crops=Crops(paths, boxes))


def is_frame(value: object) -> TypeGuard[Any]:
    """Whether it is a DataFrame. pandas is not imported for this, and need not be installed."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))
