"""The labels and groups of many images, in memory that grows with the positives and not with images × classes."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from lpl_lightning.data.class_names import column_key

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
