"""One folder per class, without the segmentation masks that may lie beside the images."""

import os
import re
import shlex
from collections.abc import Iterator
from functools import cache, partial
from itertools import filterfalse
from pathlib import Path

from lpl_lightning.data.catalog import Catalog, placeholder_among, plain_name, split_named
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.examples import IMAGE_FILES, Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.survey import Survey, folded, is_packaging, option_flags, split_in, stem_of, words_in
from lpl_lightning.utilities.messages import LPLError, check_range, listing

_WHOLE_NAMES = (["masks"], ["ground", "truth"], ["groundtruth"], ["gt"])
_LAST_WORDS = ("mask", "masks", "truth", "groundtruth", "segmentation", "segmentations")
_MASK_ENDING = re.compile(r"[ _.-](mask|gt|seg|segmentation)([ _-]?\d+)?$")


class ImageFolders(LabelFileReader):
    """``root/<class>/...`` or ``root/<split>/<class>/...``, with images at any depth below the class.

    Args:
        group_level: Which sub-folder names an image's patient or other group, each of which stays in one split: 1 is
            the one directly below the class. 0 says that there are no groups.
        class_level: Which level of folders holds the classes, such as 2 for ``station/species/image``. The levels above
            it are the groups, unless ``group_level`` says otherwise.
    """

    layout = "image folders"

    def __init__(self, *, group_level: int | None = None, class_level: int = 1) -> None:
        check_range("group_level", group_level)
        check_range("class_level", class_level, 1)
        self.group_level = group_level
        self.class_level = class_level

    def recognises(self, root: Path) -> bool:
        survey = Survey(root)
        return not survey.is_file and any(len(survey.folders_of(image)) >= self.class_level for image in survey.images)

    def list_examples(self, found: Examples) -> None:
        survey = found.survey
        found.accounts[-1].unit = IMAGE_FILES
        folders, notes = split_folders(survey, survey.root)
        found.notes += notes
        others: list[str] = []
        for split, folder in folders.items():
            files = list(survey.walk(folder, strict=True))
            others += filterfalse(is_image_name, files)
            self._add_split(found, split, folder, list(filter(is_image_name, files)))
        inside = tuple(os.path.join(folder, "").removeprefix("./") for folder in folders.values())
        for image in found.each(image for image in survey.images if not image.startswith(inside)):
            found.leave_out("beside the folders of the splits", image)
        if others:
            found.notes.append(f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}.")
        if self.group_level and not any(row.group for row in found.rows):
            found.notes.append(f"Took no groups: no image lies {self.group_level} folder(s) below its class's.")
        _check_for_anomaly_data(found.rows, folders)

    def _add_split(self, found: Examples, split: str, folder: Path, images: list[str]) -> None:
        survey = found.survey
        masks = survey.remember(_masks_in, survey)
        parents = {image.rpartition(os.sep)[0] for image in images}
        deepest = max((len(_folders_down_to(folder, parent)) for parent in parents), default=0)
        if 0 < deepest < self.class_level and folder != survey.root:
            # It seemed to wrap the data, but is the one station.
            folder = folder.parent
        if images and not deepest and split == "train":
            raise LPLError(f"The images in {folder} have no labels. Put them in one folder per class, or add a CSV.")
        names_of = cache(lambda name: (plain_name(name) or name,))
        folders_of = {parent: _folders_down_to(folder, parent) for parent in parents}
        for image in found.each(images):
            above = folders_of[image.rpartition(os.sep)[0]]
            if not deepest:
                found.leave_out("in a split without class folders", image)
            elif len(above) < self.class_level:
                found.reject(f"{image} (not in a class folder)")
            elif image.removeprefix("./") in masks:
                found.leave_out("that are masks of other images", image)
            else:
                names = names_of(above[self.class_level - 1])
                found.rows.append(Example(image, names, split, folder, group=self._group_in(above)))
        filled = {name for above in folders_of.values() for name in above[:1]}
        empty = [folder / name for name in survey.listing(folder).visible_folders() if name not in filled]
        if empty:
            found.notes.append(f"Passed over {len(empty)} folder(s) without images: {listing(empty, 3)}.")

    def _group_in(self, folders: list[str]) -> str | None:
        """A group goes by its folder's name alone, since one patient may have images in several classes."""
        if self.group_level is None:
            return "/".join(folders[: self.class_level - 1]) or None
        below = folders[self.class_level :]
        return below[self.group_level - 1] if 0 < self.group_level <= len(below) else None


def has_images_in_folders(survey: Survey) -> bool:
    return not survey.is_file and any(map(survey.folders_of, survey.images))


def class_folder_names(survey: Survey) -> list[str]:
    """Return the classes that the folders would give."""
    return survey.remember(_class_folder_names, survey)


def has_class_folders(survey: Survey) -> bool:
    """Tell whether there are several folders of images, named like classes and not like ``images_part_1``."""
    names = class_folder_names(survey)
    return len(names) > 1 and 2 * sum(map(is_packaging, names)) < len(names)


def _folders_down_to(folder: str | Path, inner: str) -> list[str]:
    """Return the names that lead from a folder to one inside it."""
    return inner[len(str(folder).rstrip(os.sep)) :].split(os.sep)[1:]


def _check_for_anomaly_data(rows: list[Example], folders: dict[str, Path]) -> None:
    """MVTec AD and its like train on sound parts alone, and show the defects only for testing."""
    classes = {split: {row.labels[0] for row in rows if row.split == split} for split in ("train", *folders)}
    for split, names in classes.items():
        if len(classes["train"]) == 1 and classes["train"] < names:
            others = listing(map(repr, sorted(names - classes["train"])), 5)
            raise LPLError(
                f"The training folder {folders['train']} has only one class, {min(classes['train'])!r}, as for "
                f"anomaly detection. A classifier needs training images of {others} too.\n"
                f"Give it some, or train and hold out within the {split} images: "
                f"--data.root {shlex.quote(str(folders[split]))}."
            )


def doubts_about(catalog: Catalog, *, groups_are_settled: bool) -> Iterator[str]:
    """Yield a warning for a folder that seems to be no class, and for sub-folders that may be groups."""
    suspect = placeholder_among(catalog.class_names)
    split = next(iter(catalog.splits.values()))
    if suspect is not None:
        yield (
            f"The folder {suspect!r} is taken as a class. If its images are not labelled yet, "
            f"move it out of {split.origin}."
        )
    if groups_are_settled or split.groups is not None:
        return
    folders_of = cache(partial(_folders_down_to, split.origin))
    paths = [folders_of(image.rpartition(os.sep)[0]) for image in split.store]
    names_at = {}
    for level in range(1, max(map(len, paths))):
        names = [folders[level] for folders in paths if len(folders) > level]
        if 2 * len(names) > len(paths) and 1 < len(set(names)) < len(names):
            names_at[level] = dict.fromkeys(names)
    level = max(names_at, key=lambda level: len(names_at[level]), default=0)
    if level and not all(is_packaging(name) for name in names_at[level]):
        places = {(folders[0], folders[level]) for folders in paths if len(folders) > level}
        as_classes = option_flags("ImageFolders", "class_level", str(level + 1))
        recur = f"Their names recur below several folders. If they are the classes: {as_classes}. "
        yield (
            f"The images of {split.origin} lie in {len(names_at[level])} sub-folders of their classes "
            f"({listing(names_at[level], 3)}). {recur if len(places) > len(names_at[level]) else ''}"
            "If they are patients, slides or other groups, scores are too high "
            f"unless each stays in one split: {option_flags('ImageFolders', 'group_level', str(level))}. "
            f"If they are not: {option_flags('ImageFolders', 'group_level', '0')}."
        )


def _class_folder_names(survey: Survey) -> list[str]:
    if survey.is_file:
        return []
    try:
        splits, _ = split_folders(survey, survey.root)
    except LPLError:
        return []
    inside = (folder / name for folder in splits.values() for name in survey.listing(folder).visible_folders())
    return list(dict.fromkeys(path.name for path in inside if any(map(is_image_name, survey.walk(path)))))


def split_folders(survey: Survey, root: Path) -> tuple[dict[str, Path], list[str]]:
    """Return each split's folder, and a note on anything beside them."""

    def has_folders(name: str) -> bool:
        return bool(survey.listing(root / name).visible_folders())

    folders = survey.listing(root).visible_folders()
    named = _named_splits(folders)
    only = _only_image_folder(survey, root)
    if only is not None and not named and has_folders(only):  # what an archive unpacks to, or images/ beside meta/
        return split_folders(survey, root / only)
    # "train" is also a vehicle: as a class it has no sub-folders, and stands beside other classes.
    if not any(map(has_folders, named)) and len(named) < max(1, len(folders)):
        return {"train": root}, []
    splits = {split: root / name for name, split in named.items()}
    if len(splits) < len(named):
        raise LPLError(f"{root} has two folders for one split: {listing(named)}. Keep one of each.")
    beside = [name for name in survey.listing(root).visible() if name not in named]
    notes = [f"Passed over what stands beside the split folders: {listing(beside, 5)}."] if beside else []
    return _unwrapped(survey, splits), notes


def _only_image_folder(survey: Survey, parent: Path) -> str | None:
    """Return the one sub-folder that does not hold only other files. An empty one counts, since it may be a class."""
    names = []
    for name in survey.listing(parent).visible_folders():
        is_empty = not any(survey.walk(parent / name))
        if is_empty or any(map(is_image_name, survey.walk(parent / name))):
            names.append(name)
        if len(names) > 1:
            return None
    return names[0] if names else None


def _unwrapped(survey: Survey, splits: dict[str, Path]) -> dict[str, Path]:
    """Step into ``val/images`` or ``seg_train/seg_train``, unless the training split has such a class among others."""
    classes = []
    if "train" in splits and _only_image_folder(survey, splits["train"]) is None:
        classes = survey.listing(splits["train"]).visible_folders()
    folders = dict(splits)
    for split, folder in splits.items():
        only = _only_image_folder(survey, folder)
        if only is None or only in classes or any(map(is_image_name, survey.listing(folder).visible())):
            continue
        if only == folder.name or is_packaging(only):
            folders[split] = folder / only
    return folders


def _named_splits(folders: list[str]) -> dict[str, str]:
    """Names such as ``Training Images`` count only where they come as a set, since ``test tube`` is a class."""
    exact = {name: split_named(name) for name in folders}
    mentioned = {name: split_in(name) for name in folders}
    splits = list(filter(None, mentioned.values()))
    is_set = "train" in splits and len(set(splits)) == len(splits) > max(1, len(folders) / 2)
    found = mentioned if is_set else exact
    return {name: split for name, split in found.items() if split is not None}


def _masks_in(survey: Survey) -> set[str]:
    """Return the files that are named as the mask of an image: ``1_mask.png`` beside ``1.png``, or ``masks/1.png``.

    Few names make one of the seeming classes a folder of masks: ``mask`` may mean a face's.
    """
    paths = "\n".join(survey.images).lower()
    if not any(part in paths for part in ("mask", "gt", "seg", "truth")):  # most data is spared the rest
        return set()
    class_names = class_folder_names(survey)
    are_about_masks = sum("mask" in name.casefold() for name in class_names) > 1
    classes = {name for name in class_names if are_about_masks or words_in(name) not in _WHOLE_NAMES}
    holds_masks: dict[str, bool] = {}
    files = []
    for image in survey.images:
        folder, _, name = image.rpartition(os.sep)
        if folder not in holds_masks:
            names = [name for name in survey.folders_of(image) if name not in classes]
            holds_masks[folder] = any(map(_is_named_for_masks, names))
        files.append((image, folder, folded(stem_of(name))))
    places = {(folder, stem) for _, folder, stem in files if not holds_masks[folder]}
    stems = {stem for _, stem in places}
    masks = set()
    for image, folder, stem in files:
        original = _MASK_ENDING.sub("", stem)
        is_beside_its_image = original != stem and (folder, original) in places
        if is_beside_its_image or (holds_masks[folder] and (original in stems or stem in stems)):
            masks.add(image)
    return masks


def _is_named_for_masks(folder: str) -> bool:
    words = words_in(folder)
    return words in _WHOLE_NAMES or any(word in _LAST_WORDS for word in words[-1:])
