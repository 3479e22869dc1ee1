"""Finding identical files, and groups that two splits share. Both make scores look better than they are."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lpl_lightning.data.catalog import SPLITS, Split
from lpl_lightning.data.labels import Indices
from lpl_lightning.utilities.errors import listing
from lpl_lightning.utilities.files import digest_of

_SAMPLE_BYTES = 4096
_MOST_NAMED = 5


class _File(NamedTuple):
    split: str
    image: int
    path: str
    labels: tuple[int, ...]


def overlap_messages(splits: Mapping[str, Split], *, compare_files: bool = True) -> list[str]:
    """Return a line for each pair of splits that shares groups or files, and one for copies whose labels conflict."""
    distinct = {name: splits[name] for name in SPLITS if name in splits}
    if "test" in distinct and distinct["test"] is distinct.get("val"):
        del distinct["test"]
    messages = list(_shared_groups(distinct))
    if compare_files:
        sets = _copies(distinct, _differ_in_split_or_labels)
        messages += _shared_files(distinct, sets)
        messages += _conflicts(distinct, sets)
    return messages


def _shared_groups(splits: Mapping[str, Split]) -> Iterator[str]:
    for first, second in combinations(splits, 2):
        earlier = splits[first].groups
        later = splits[second].groups
        if earlier is None or later is None:
            continue
        shared = later[np.isin(later, earlier) & (later >= 0)]  # negative ids are blanks
        if len(shared):
            yield (
                f"{len(shared)} of {len(later)} {second} images are of {len(np.unique(shared))} group(s) that the "
                f"{first} split has too, so scores may be too high. Keep each group in one split."
            )


def identical_files(split: Split) -> Indices:
    """Return an id per image, which identical files share."""
    ids = np.arange(len(split))
    for copies in _copies({"": split}, lambda files: len(files) > 1):
        ids[[file.image for file in copies]] = copies[0].image
    return ids


def _shared_files(splits: Mapping[str, Split], sets: list[list[_File]]) -> Iterator[str]:
    for first, second in combinations(splits, 2):
        twins = []
        for copies in sets:
            originals = [file.path for file in copies if file.split == first]
            if originals:
                twins += [(file.path, originals[0]) for file in copies if file.split == second]
        if twins:
            path, original = twins[0]
            example = path if path == original else f"{path} and {original}"
            yield (
                f"{len(twins)} of {len(splits[second])} {second} images are identical to files of the {first} split "
                f"(such as {example}), so scores may be too high. Keep each image in one split."
            )


def _conflicts(splits: Mapping[str, Split], sets: list[list[_File]]) -> Iterator[str]:
    pairs = []
    for first, *others in sets:
        rival = next((file for file in others if file.labels != first.labels), None)
        if rival is not None:
            pairs.append(" and ".join(splits[file.split].place(file.image) for file in (first, rival)))
    if pairs:
        yield (
            f"{len(pairs)} image(s) have identical copies with other labels: {listing(pairs, _MOST_NAMED, '; ')}. "
            "Keep the copy whose label is right."
        )


def _differ_in_split_or_labels(files: list[_File]) -> bool:
    return len({(file.split, file.labels) for file in files}) > 1


def _copies(splits: Mapping[str, Split], matter: Callable[[list[_File]], bool]) -> list[list[_File]]:
    """Return the sets of identical files that matter. A file is opened only while it may be in such a set."""
    files = []
    for name, split in splits.items():
        for image in range(len(split) if split.has_files else 0):
            labels = [] if split.crops else split.labels.of(image).tolist()  # the boxes of one file may well differ
            files.append(_File(name, image, split.name(image), tuple(sorted(labels))))
    sets = [files]
    for key in (
        os.path.getsize,
        _digest_of_the_middle,
        lambda path: digest_of(path).digest(),
    ):  # each is dearer, and is left fewer files
        sets = list(filter(matter, _subdivide(sets, cache(key))))
    return sets


def _subdivide(sets: list[list[_File]], key: Callable[[str], Hashable]) -> Iterable[list[_File]]:
    parts: dict[Hashable, list[_File]] = defaultdict(list)
    for number, files in enumerate(sets):
        for file in files:
            try:
                value = key(file.path)
            except (OSError, ValueError):  # the check of the files reports these
                continue
            if value:  # and empty ones
                parts[number, value].append(file)
    return parts.values()


def _digest_of_the_middle(path: str) -> bytes:
    """Pictures from one camera may well begin and end alike."""
    with open(path, "rb", buffering=0) as file:
        file.seek(os.fstat(file.fileno()).st_size // 2)
        return hashlib.sha256(file.read(_SAMPLE_BYTES)).digest()
