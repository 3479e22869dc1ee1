"""Decoding every image file once, so that bad ones are named before training and not hours into it."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import UnreadableImageError, open_image
from lpl_lightning.data.notices import inform, warn
from lpl_lightning.data.readable_files import ReadableFiles, fingerprint
from lpl_lightning.distributed import gather_objects, rank, world_size
from lpl_lightning.errors import LPLError, listing

BadFiles = Literal["stop", "skip", "unchecked"]
_FILES_PER_TASK = 64
_MANY_FILES = 50_000


class Checked(NamedTuple):
    readable: Split
    problems: list[str]


class _Findings(NamedTuple):
    """Why each bad image is bad, and the fingerprints of the files that were decoded."""

    reasons: dict[int, str]
    decoded: list[int]


def check_files(split: Split) -> Checked:
    """Decode the split's new and changed files, shared among threads and processes. Each gets the whole result."""
    if not split.has_files:
        return Checked(split, [])
    if len(split) > _MANY_FILES:
        inform(f"Checking {len(split):,} image files; --data.bad_files unchecked skips this.")
    readable_files = ReadableFiles(split.store)
    starts = range(0, len(split), _FILES_PER_TASK)
    with ThreadPoolExecutor() as pool:
        own_findings = list(pool.map(partial(_check_some, split, readable_files), starts[rank() :: world_size()]))

    reasons: dict[int, str] = {}
    decoded: list[int] = []
    for findings in chain.from_iterable(gather_objects(own_findings)):
        reasons |= findings.reasons
        decoded += findings.decoded
    readable_files.remember(decoded)
    if not reasons:
        return Checked(split, [])
    problems = [f"{split.place(image)} ({reasons[image]})" for image in sorted(reasons)]
    good = np.delete(np.arange(len(split)), list(reasons))
    return Checked(split.take(good), problems)


def _check_some(split: Split, readable_files: ReadableFiles, start: int) -> _Findings:
    findings = _Findings({}, [])
    for image in range(start, min(len(split), start + _FILES_PER_TASK)):
        path = split.name(image)
        mark = fingerprint(path, split.intensity)  # taken first, so that a change during decoding shows next time
        if mark in readable_files:
            continue
        try:
            if split.crops is None:
                open_image(path, at_least=1, intensity=split.intensity)
            else:
                split.crops.open(split.index[image], split.intensity)
        except UnreadableImageError as error:
            findings.reasons[image] = error.reason
            continue
        if mark is not None:
            findings.decoded.append(mark)
    return findings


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
