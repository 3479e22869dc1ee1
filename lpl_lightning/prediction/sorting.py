"""Putting each image into a folder for its answer. No image is moved, and no file is replaced."""

import filecmp
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

from lpl_lightning.data.catalog import Split
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, warn

NOT_SURE = "not sure"
# What some file system refuses or reads as a path. A leading dot would hide the folder.
_UNSAFE = re.compile(r'(?i)[\\/:*?"<>|\x00-\x1f]|^[. ]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))')
_LONGEST_NAME = 60


def check_sortable(folder: str, split: Split) -> None:
    if not split.has_files or files.is_url(folder):
        raise LPLError("--sort_into needs image files, and a folder on this computer. Leave it out.")
    if os.path.isdir(split.origin) and Path(folder).resolve().is_relative_to(Path(split.origin).resolve()):
        raise LPLError(
            f"--sort_into {folder} is inside {split.origin}, whose images would then count twice. Name another."
        )
    files.check_writable(folder)
    if files.names_in(folder):
        warn(f"{folder} is not empty. Its files stay, so they may be mixed with these answers.")


def sort_into(folder: str, paths: Iterable[str], answers: Sequence[Sequence[str]]) -> str:
    """Give each image a place under each of its answers, and return what to tell the user."""
    subfolders = _folder_names(sorted({name for names in answers for name in names}))
    for path, names in zip(paths, answers, strict=True):
        for subfolder in [subfolders[name] for name in names] or [NOT_SURE]:
            _link_or_copy(Path(path), Path(folder, subfolder))
    return f"Sorted the images into {folder}, as links where the disk allows it. Editing a link changes the original."


def _folder_names(names: list[str]) -> dict[str, str]:
    """A name that had to be changed, or that a disk would take for another, gets a mark of its own."""
    taken = {NOT_SURE}
    folders = {}
    for name in names:
        safe = _UNSAFE.sub("_", name[:_LONGEST_NAME])
        if safe != name or safe.casefold() in taken:
            safe += "-" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
        taken.add(safe.casefold())
        folders[name] = safe
    return folders


def _link_or_copy(image: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # Frames of many tracks may share a name, and the image's own folder then tells them apart.
    names = (f"{image.absolute().parent.name}-{number}-{image.name}" if number else image.name for number in count())
    target = next(folder / name for name in names if not os.path.lexists(folder / name) or _same(image, folder / name))
    if target.exists():
        return
    try:
        os.link(image.resolve(), target)
    except OSError:
        with image.open("rb") as source, target.open("xb") as copy:
            shutil.copyfileobj(source, copy)


def _same(image: Path, other: Path) -> bool:
    return other.is_file() and filecmp.cmp(image, other, shallow=False)
