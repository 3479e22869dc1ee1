"""Groups of images that must stay in one split, such as those of a patient or a track."""

import hashlib
import re
from collections.abc import Callable, Iterable, Sequence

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
_NO_GROUP = ("", "na", "n/a", "nan", "null", "none", "unknown")
_NEARLY_AS_FULL = 0.9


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
        columns.setdefault(re.sub(r"[\W_]+", "", name.casefold()), name)
    spellings = [unit + suffix for unit in _UNITS for suffix in (*_SUFFIXES, "")]
    names = [columns[spelling] for spelling in spellings if spelling in columns and spelling not in _NEED_A_SUFFIX]
    if cells_of is not None:
        filled = {name: sum(str(cell).casefold() not in _NO_GROUP for cell in cells_of(name)) for name in names}
        names = [name for name in names if filled[name] and filled[name] >= _NEARLY_AS_FULL * max(filled.values())]
    return names[0] if names else None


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
