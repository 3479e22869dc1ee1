"""Finding groups and files that two splits share, which make scores look better than they are."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from lpl_lightning.data.catalog import SPLITS, Split
from lpl_lightning.data.notices import warn
from lpl_lightning.distributed import rank

_SAMPLE_BYTES = 4096

_Files = list[tuple[str, str]]
"""Pairs of a split's name and a path."""


def warn_of_overlap(splits: Mapping[str, Split], *, compare_files: bool = True) -> None:
    if rank() == 0:
        for message in overlap_messages(splits, compare_files=compare_files):
            warn(message)


def overlap_messages(splits: Mapping[str, Split], *, compare_files: bool = True) -> list[str]:
    """Return a line for each pair of splits that shares groups, and for each that shares identical files."""
    distinct = {name: splits[name] for name in SPLITS if name in splits}
    if "test" in distinct and distinct["test"] is distinct.get("val"):
        del distinct["test"]
    messages = list(_shared_groups(distinct))
    if compare_files:
        messages += _shared_files(distinct)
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


def _shared_files(splits: Mapping[str, Split]) -> Iterator[str]:
    with_files = {name: split for name, split in splits.items() if split.has_files}
    if len(with_files) < 2:
        return
    files = []
    for name, split in with_files.items():
        files += [(name, split.store[entry]) for entry in split.index.tolist()]
    alike = [files]
    for key in (os.path.getsize, _digest_of_the_middle, _digest):  # each is dearer, and is left fewer files
        alike = _subdivide(alike, key)

    for first, second in combinations(with_files, 2):
        twins = []
        for identical in alike:
            originals = [path for name, path in identical if name == first]
            if originals:
                twins += [(path, originals[0]) for name, path in identical if name == second]
        if twins:
            path, original = twins[0]
            example = path if path == original else f"{path} and {original}"
            yield (
                f"{len(twins)} of {len(splits[second])} {second} images are identical to files of the {first} split "
                f"(such as {example}), so scores may be too high. Keep each image in one split."
            )


def _subdivide(sets: Sequence[_Files], key: Callable[[str], Hashable]) -> list[_Files]:
    """Divide each set of files by ``key``, and keep the parts that lie in more than one split."""
    parts: dict[Hashable, _Files] = defaultdict(list)
    for number, files in enumerate(sets):
        for name, path in files:
            try:
                value = key(path)
            except (OSError, ValueError):  # the check of the files reports these
                continue
            if value:  # and empty ones
                parts[number, value].append((name, path))
    return [part for part in parts.values() if part[0][0] != part[-1][0]]  # the files are in the order of the splits


def _digest_of_the_middle(path: str) -> bytes:
    """Pictures from one camera may well begin and end alike."""
    with open(path, "rb", buffering=0) as file:
        file.seek(os.fstat(file.fileno()).st_size // 2)
        return hashlib.sha256(file.read(_SAMPLE_BYTES)).digest()


def _digest(path: str) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
