"""One folder per class."""

from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog, split_named
from lpl_lightning.data.images import is_image_name, visible_entries, walk_files
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.errors import LPLError, listing


class ImageFolders(Reader):
    """``root/<class>/...`` or ``root/<split>/<class>/...``, with images at any depth below the class."""

    def recognises(self, root: Path) -> bool:
        return root.is_dir() and any(any(map(is_image_name, walk_files(folder))) for folder in _folders_in(root))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        splits, notes = _split_folders(root)
        builders, others, empty, problems = {}, [], [], []
        for split, folder in splits.items():
            builder = builders[split] = SplitBuilder(folder)
            loose = []
            for entry in visible_entries(folder):
                files = list(walk_files(entry.path)) if entry.is_dir() else [entry.path]
                images = [file for file in files if is_image_name(file)]
                others += [file for file in files if not is_image_name(file)]
                if not entry.is_dir():
                    loose += images
                    continue
                empty += [] if images else [entry.path]
                for image in images:
                    builder.add(image, [entry.name])
            if loose and not builder.paths and split == "train":
                raise LPLError(
                    f"The images in {folder} have no labels. Put them in one folder per class, or add a CSV."
                )
            if loose and not builder.paths:
                notes.append(f"Left out {folder}: its {len(loose)} images are not in class folders.")
            else:
                problems += [f"{image} (not in a class folder)" for image in loose]
        if others:
            notes.append(f"Passed over {len(others)} file(s) that are not images: {listing(others, 3)}.")
        if empty:
            notes.append(f"Passed over {len(empty)} folder(s) without images: {listing(empty, 3)}.")
        return build_catalog("image folders", "single_label", builders, origin=root, problems=problems, notes=notes)


def _folders_in(root: Path) -> list[Path]:
    return [Path(entry.path) for entry in visible_entries(root) if entry.is_dir()]


def _split_folders(root: Path) -> tuple[dict[str, Path], list[str]]:
    """Return each split's folder, and a note on anything beside them."""
    folders = _folders_in(root)
    named = [(split, folder) for folder in folders if (split := split_named(folder.name))]
    if len(folders) == 1 and not named and _folders_in(folders[0]):  # the one folder that an archive unpacks to
        return _split_folders(folders[0])
    # "train" is also a vehicle: as a class it has no sub-folders, and stands beside other classes.
    if not any(_folders_in(folder) for _, folder in named) and len(named) < max(1, len(folders)):
        return {"train": root}, []
    splits = dict(named)
    if len(splits) < len(named):
        raise LPLError(f"{root} has two folders for one split: {listing(f.name for _, f in named)}. Keep one of each.")
    beside = [entry.name for entry in visible_entries(root) if not split_named(entry.name)]
    return splits, [f"Passed over what stands beside the split folders: {listing(beside, 5)}."] if beside else []
