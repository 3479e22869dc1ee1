"""The iNaturalist competitions' JSON."""

from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.readers.annotations import read_annotations
from lpl_lightning.data.readers.base import Reader, by_split, files_in
from lpl_lightning.errors import LPLError


class INaturalist(Reader):
    """``train2018.json`` and ``val2018.json``, of any year, beside the image folder that their file names start with.

    Args:
        image_dir: What the file names are relative to, if not the JSON files' folder.
    """

    def __init__(self, *, image_dir: str | Path | None = None) -> None:
        self.image_dir = image_dir

    def recognises(self, root: Path) -> bool:
        return any(root.is_file() or path.stem.lower().startswith("train") for path in files_in(root, ".json"))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        paths = {"train": root} if root.is_file() else by_split(files_in(root, ".json"))
        if "train" not in paths:
            raise LPLError(f"{root} has no file named like train2018.json. Unpack the annotations there.")
        builders, problems, notes, class_names = {}, [], [], None
        for split in (split for split in SPLITS if split in paths):
            path = paths[split]
            annotated = read_annotations(path, Path(self.image_dir or path.parent).expanduser())
            class_names = class_names or annotated.class_names
            if split != "train" and not any(names for _, names in annotated.images.values()):
                notes.append(f"Left out {path}, which has no labels.")
                continue
            builder = builders[split] = SplitBuilder(path)
            for image, names in annotated.images.values():
                if len(names) == 1:
                    builder.add(image, names)
                else:
                    problems.append(f"{path}: {image} ({len(names)} labels instead of one)")
        return build_catalog(
            "iNaturalist",
            "single_label",
            builders,
            origin=root,
            class_names=class_names,
            problems=problems,
            notes=notes,
        )
