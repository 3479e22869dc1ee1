"""One folder per class."""

import os
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog, split_named
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.folder_names import is_packaging, split_in
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.errors import LPLError, listing


class ImageFolders(Reader):
    """``root/<class>/...`` or ``root/<split>/<class>/...``, with images at any depth below the class."""

    def recognises(self, root: Path) -> bool:
        return has_images_in_folders(Survey(root))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        return read_class_folders(Survey(root))


def has_images_in_folders(survey: Survey) -> bool:
    return not survey.is_file and any(map(survey.folders_of, survey.images))


def class_folder_names(survey: Survey) -> list[str]:
    """Return the classes that the folders would give."""
    return survey.remember(_class_folder_names, survey)


def has_class_folders(survey: Survey) -> bool:
    """Tell whether there are several folders of images, named like classes and not like ``images_part_1``."""
    names = class_folder_names(survey)
    return len(names) > 1 and 2 * sum(map(is_packaging, names)) < len(names)


def read_class_folders(survey: Survey) -> Catalog:
    splits, notes = _split_folders(survey, survey.root)
    builders = {}
    others: list[str] = []
    empty = []
    problems = []
    for split, folder in splits.items():
        builder = SplitBuilder(folder)
        entries = survey.listing(folder)
        loose = []
        for name in entries.visible():
            path = os.path.join(folder, name)
            files = list(survey.walk(path, strict=True)) if name in entries.folders else [path]
            images = list(filter(is_image_name, files))
            others += [file for file in files if not is_image_name(file)]
            if name not in entries.folders:
                loose += images
                continue
            if not images:
                empty.append(path)
            class_names = [plain_name(name) or name]
            for image in images:
                builder.add(image, class_names)
        if loose and not builder.paths and split == "train":
            raise LPLError(f"The images in {folder} have no labels. Put them in one folder per class, or add a CSV.")
        if loose and not builder.paths:
            notes.append(f"Left out {folder}: its {len(loose)} images are not in class folders.")
        else:
            problems += [f"{image} (not in a class folder)" for image in loose]
        builders[split] = builder
    if others:
        notes.append(f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}.")
    if empty:
        notes.append(f"Passed over {len(empty)} folder(s) without images: {listing(empty, 3)}.")
    return build_catalog("image folders", "single_label", builders, origin=survey.root, problems=problems, notes=notes)


def _class_folder_names(survey: Survey) -> list[str]:
    if survey.is_file:
        return []
    try:
        splits, _ = _split_folders(survey, survey.root)
    except LPLError:
        return []
    names = []
    for folder in splits.values():
        for name in survey.listing(folder).visible_folders():
            if any(map(is_image_name, survey.walk(folder / name))):
                names.append(name)
    return list(dict.fromkeys(names))


def _split_folders(survey: Survey, root: Path) -> tuple[dict[str, Path], list[str]]:
    """Return each split's folder, and a note on anything beside them."""

    def has_folders(name: str) -> bool:
        return bool(survey.listing(root / name).visible_folders())

    folders = survey.listing(root).visible_folders()
    named = _named_splits(folders)
    only = _only_image_folder(survey, root)
    if only is not None and not named and has_folders(only):  # what an archive unpacks to, or images/ beside meta/
        return _split_folders(survey, root / only)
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
