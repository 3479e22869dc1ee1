"""Decoding every image file once, so that bad ones are named before training and not hours into it."""

from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

import numpy as np
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import UnreadableImageError, open_image
from lpl_lightning.distributed import gather_objects, rank, world_size
from lpl_lightning.errors import LPLError, listing

BadFiles = Literal["stop", "skip", "unchecked"]
_FILES_PER_TASK = 64


class Checked(NamedTuple):
    readable: Split
    problems: list[str]


def check_files(split: Split) -> Checked:
    """Decode the split's files, shared among threads and processes. Every process gets the whole result."""
    if not split.has_files:
        return Checked(split, [])
    if len(split) > 50_000:
        rank_zero_info(f"Checking {len(split):,} image files; --data.bad_files unchecked skips this.")

    def check(start: int) -> dict[int, str]:
        reasons = {}
        for image in range(start, min(len(split), start + _FILES_PER_TASK)):
            try:
                open_image(split.name(image), at_least=1)
            except UnreadableImageError as error:
                reasons[image] = error.reason
        return reasons

    with ThreadPoolExecutor() as pool:
        found = list(pool.map(check, range(0, len(split), _FILES_PER_TASK)[rank() :: world_size()]))
    bad = {image: reason for share in gather_objects(found) for reasons in share for image, reason in reasons.items()}
    problems = [f"{split.place(image)} ({bad[image]})" for image in sorted(bad)]
    return Checked(split.take(np.delete(np.arange(len(split)), list(bad))) if bad else split, problems)


def usable(splits: dict[str, Split], bad_rows: list[str], bad_files: BadFiles) -> dict[str, Split]:
    """Report all bad rows and files together, as an error or a warning, and return the splits without them."""
    checked = {name: check_files(split) for name, split in splits.items() if bad_files != "unchecked"}
    problems = list(dict.fromkeys(bad_rows + [line for _, lines in checked.values() for line in lines]))
    if problems and bad_files != "skip":
        raise LPLError(
            f"{len(problems)} image(s) cannot be used: {listing(problems, 20, '; ')}.\n"
            "Repair them, or go on without them: --data.bad_files skip. `lpl inspect` lists them all."
        )
    if problems:
        rank_zero_warn(f"Skipping {len(problems)} image(s): {listing(problems, 20, '; ')}.")
    for name, (readable, lines) in checked.items():
        if not len(readable):
            raise LPLError(f"None of the {name} images can be read, such as {lines[0]}.")
    return splits | {name: readable for name, (readable, _) in checked.items()}
