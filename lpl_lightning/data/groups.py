"""Groups of images that must stay in one split, such as those of a patient or a track."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np

from lpl_lightning.data.labels import Indices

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


def usual_group_column(header: Sequence[str]) -> str | None:
    """Return the column whose name says that it holds groups. Among several, that of the widest unit wins.

    Sites are not taken: there are often too few to hold one out, and in medical tables they are parts of the body.

    Example:
        >>> usual_group_column(["image", "lesion_id", "Patient ID", "Patient Age"])
        'Patient ID'
    """
    columns: dict[str, str] = {}
    for name in header:
        columns.setdefault(re.sub(r"[\W_]+", "", name.casefold()), name)
    for unit in _UNITS:
        spellings = [unit + suffix for suffix in _SUFFIXES]
        if unit not in _NEED_A_SUFFIX:
            spellings.append(unit)
        for spelling in spellings:
            if spelling in columns:
                return columns[spelling]
    return None


def group_ids(names: Sequence[str | None], images_before: int = 0) -> Indices | None:
    """Return an id for each image's group, or None if no image has one.

    A name's id is its hash, so it is the same in tables that are read apart. Each blank gets a negative id of its own,
    after those of ``images_before`` other images.
    """
    distinct = set(names)
    if distinct <= {None}:
        return None
    id_of = {name: _id_of(name) for name in distinct}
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
