"""What the names of files and folders say about their content."""

import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from lpl_lightning.data.catalog import split_named
from lpl_lightning.utilities.errors import LPLError

_IMAGE_WORDS = {"image", "images", "img", "imgs", "jpeg", "jpg", "png", "jpegimages", "photos", "pictures"}
_LABEL_WORDS = {"label", "labels", "annotation", "annotations", "anno", "ann", "xml", "xmls", "txt", "csv", "yolo"}
_LABEL_WORDS |= {"meta", "metadata", "lists", "splits"}
_DERIVED_WORDS = {"mask", "masks", "segmentation", "segmentations", "thumbnails", "thumbs", "previews"}
_PACKING_WORDS = {"part", "batch", "data", "dataset", "set"}


def words_in(name: str) -> list[str]:
    """Split a name at digits, punctuation and capitals.

    >>> words_in("ISIC2018_TrainingInput")
    ['isic', 'training', 'input']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


@lru_cache(4096)
def split_in(name: str) -> str | None:
    """Return the one split that a name such as ``train_images`` or ``Places_LT_val`` mentions."""
    splits = {split_named(word) for word in words_in(name)} - {None}
    return splits.pop() if len(splits) == 1 else None


def split_of_folders(folders: Iterable[str]) -> str | None:
    """Return the split that the outermost of these folders mentions, of those that mention one."""
    return next(filter(None, map(split_in, folders)), None)


def by_split(paths: Iterable[Path], folder: Path | None = None) -> dict[str, Path]:
    """Assign files to splits by their names or, failing that, by the folders between them and ``folder``."""
    found: dict[str, Path] = {}
    for path in paths:
        split = split_of_file(path, folder)
        if split in found:
            raise LPLError(f"Both {found[split]} and {path} look like the {split} split. Move one of them away.")
        if split is not None:
            found[split] = path
    return found


def split_of_file(path: Path, folder: Path | None) -> str | None:
    between = path.parent.relative_to(folder).parts if folder else ()
    return split_in(path.stem) or split_of_folders(between)


def with_siblings(paths: list[Path], others: Iterable[Path]) -> list[Path]:
    """Add those of ``others`` whose paths differ from one of ``paths`` only in the split that they mention.

    Such a file belongs to the data even if it is too damaged to be recognised.
    """
    patterns = set(map(_without_split, paths))
    siblings = [path for path in others if _without_split(path) in patterns]
    return list(dict.fromkeys(paths + siblings))


def _without_split(path: Path) -> str:
    return re.sub(r"(?i)train(ing)?|val(id(ation)?)?|test(ing)?", "*", str(path))


def holds_labels(folder: str) -> bool:
    """Tell whether a folder is named like ``annotations``."""
    words = words_in(folder)
    return bool(words) and _LABEL_WORDS.issuperset(words)


def holds_derived_images(folder: str) -> bool:
    """Tell whether a folder is named like ``masks``, whose files share their names with the real images."""
    return not _DERIVED_WORDS.isdisjoint(words_in(folder))


@lru_cache(4096)
def without_file_type(folder: str) -> str:
    """Drop the words in which ``train_images`` and ``train_labels`` differ."""
    pieces = re.findall(r"[^\W_]+", folder.casefold())
    return " ".join(piece for piece in pieces if piece not in _IMAGE_WORDS and piece not in _LABEL_WORDS)


def is_packaging(folder: str) -> bool:
    """Tell whether a name such as ``images_part_1`` says how files are stored, and not what they show."""
    words = words_in(folder)
    storage = _IMAGE_WORDS | _LABEL_WORDS | {"masks"}
    if storage.isdisjoint(words):
        return len(words) == 1 and words[0] != folder.casefold() and split_in(folder) is not None  # train2017
    return all(word in storage or word in _PACKING_WORDS or split_named(word) for word in words)
