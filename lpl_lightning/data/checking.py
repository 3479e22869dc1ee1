"""Checking the image files before training: those that cannot be decoded, and copies and groups that splits share."""

import hashlib
import os
import time
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import chain, combinations
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import PIL

from lpl_lightning.data.catalog import SPLITS, Indices, Split
from lpl_lightning.data.images import Intensity, UnreadableImageError
from lpl_lightning.utilities.distributed import gather_objects, rank, world_size
from lpl_lightning.utilities.files import atomic_write, cache_dir, digest_of, state_of
from lpl_lightning.utilities.messages import LPLError, inform, listing, warn
from lpl_lightning.version import __version__

BadFiles = Literal["stop", "skip", "unchecked"]
_FILES_PER_TASK = 64
_MANY_FILES = 50_000

# Some file systems keep times in steps of two seconds, so a younger file could change again without a trace.
_SETTLED_SECONDS = 2
_SAMPLE_BYTES = 4096
_MOST_NAMED = 5


class Checked(NamedTuple):
    readable: Split
    problems: list[str]


def fingerprint(path: str, intensity: Intensity | None = None) -> int | None:
    """Return a number that changes with the file and with the decoder, or None for a missing or very young file."""
    try:
        state = state_of(path)
    except (OSError, ValueError):
        return None
    if time.time() - max(state[2:]) / 1e9 < _SETTLED_SECONDS:
        return None
    return _hashed(os.path.abspath(path), state, PIL.__version__, __version__, intensity)


def _hashed(*values: object) -> int:
    digest = hashlib.blake2b(ascii(values).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big")


class ReadableFiles:
    """The fingerprints of those among ``paths`` that decoded before, in a cache file named after the first path.

    A cache that is missing, damaged or cannot be written costs only time.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._most = 2 * len(paths)
        self._file: Path | None = None
        self._newest_first = array("Q")
        with suppress(OSError, ValueError, IndexError, RuntimeError):  # the last: there is no home folder
            self._file = cache_dir() / "readable" / f"{_hashed(os.path.abspath(paths[0])):016x}"
            self._newest_first.frombytes(self._file.read_bytes())
        self._known = set(self._newest_first)

    def __contains__(self, mark: int | None) -> bool:
        return mark in self._known

    def remember(self, marks: Sequence[int]) -> None:
        """Store these fingerprints for later runs. The oldest are dropped, since changed files leave theirs behind."""
        if not marks or self._file is None:
            return
        kept = array("Q", marks) + self._newest_first
        with suppress(OSError, LPLError), atomic_write(self._file) as file:
            file.write(kept[: self._most].tobytes())


def check_files(split: Split) -> Checked:
    """Decode the split's new and changed files, shared among threads and processes. Each gets the whole result."""
    if not split.has_files:
        return Checked(split, [])
    if len(split) > _MANY_FILES:
        inform(f"Checking {len(split):,} image files; --data.bad_files unchecked skips this.")
    readable_files = ReadableFiles(split.store)
    reasons: dict[int, str] = {}
    decoded: list[int | None] = []

    def check_from(start: int) -> None:
        for image in range(start, min(len(split), start + _FILES_PER_TASK)):
            # It is taken first, so that a change while decoding shows later.
            mark = fingerprint(split.name(image), split.intensity)
            try:
                if mark not in readable_files:
                    split.open(image, at_least=1)
                    decoded.append(mark)
            except UnreadableImageError as error:
                reasons[image] = error.reason

    with ThreadPoolExecutor() as pool:
        list(pool.map(check_from, range(0, len(split), _FILES_PER_TASK)[rank() :: world_size()]))
    reasons = dict(chain.from_iterable(gather_objects(list(reasons.items()))))
    readable_files.remember(list(filter(None, chain.from_iterable(gather_objects(decoded)))))
    problems = [f"{split.place(image)} ({reasons[image]})" for image in sorted(reasons)]
    return Checked(split.take(np.delete(np.arange(len(split)), list(reasons))) if reasons else split, problems)


class FileCheck:
    """Checks each split once, when a stage first uses it.

    Attributes:
        bad_rows: Rows that readers could not use. They are reported with the next bad files.
        done: The names of the splits that have been checked.
    """

    def __init__(self) -> None:
        self.bad_rows: list[str] = []
        self.done: set[str] = set()

    def usable(self, splits: Mapping[str, Split], bad_files: BadFiles) -> dict[str, Split]:
        """Report all bad rows and files together, as an error or a warning, and return the splits without them."""
        usable = dict(splits)
        problems = list(self.bad_rows)
        results: dict[int, Checked] = {}  # by identity, as one split may serve for validation and for testing
        for name, split in splits.items():
            if name in self.done or bad_files == "unchecked":
                continue
            if id(split) not in results:
                results[id(split)] = check_files(split)
            usable[name] = results[id(split)].readable
            problems += results[id(split)].problems
        _report(list(dict.fromkeys(problems)), bad_files)
        for name, split in splits.items():
            if len(split) and not len(usable[name]):
                raise LPLError(f"None of the {name} images can be read, such as {results[id(split)].problems[0]}.")
        self.bad_rows = []
        self.done.update(splits)
        return usable


def _report(problems: list[str], bad_files: BadFiles) -> None:
    if not problems:
        return
    if bad_files != "skip":
        raise LPLError(
            f"{len(problems)} image(s) cannot be used: {listing(problems, 20, '; ')}.\n"
            "Deal with these causes, or go on without the images: --data.bad_files skip. `lpl inspect` lists them all."
        )
    warn(f"Skipping {len(problems)} image(s): {listing(problems, 20, '; ')}.")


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
    # Each test is dearer than the one before, and is left fewer files.
    for key in (os.path.getsize, _digest_of_the_middle, lambda path: digest_of(path).digest()):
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
