"""COCO instance annotations, as image-level labels."""

import re
from pathlib import Path
from typing import Any

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.readers.annotations import read_annotations
from lpl_lightning.data.readers.base import Reader, by_split, files_in
from lpl_lightning.data.readers.id_lists import fetch_ids, read_ids
from lpl_lightning.errors import LPLError


class COCO(Reader):
    """``annotations/instances_train2017.json`` and ``instances_val2017.json``, with ``train2017/`` and ``val2017/``.

    Crowds count as labels. Annotations marked ``ignore``, without area, or under a pixel wide or high do not.

    Args:
        year: Which files to read. None is the latest year found.
        train_ids: A file with the ids of the training images to keep, or ``coco-mlt`` for the published list.
        drop_unlabelled: Leave out images without a label.
    """

    def __init__(
        self, *, year: int | None = None, train_ids: str | Path | None = None, drop_unlabelled: bool = False
    ) -> None:
        self.year, self.train_ids, self.drop_unlabelled = year, train_ids, drop_unlabelled

    def recognises(self, root: Path) -> bool:
        return bool(_instance_files(root))

    def prepare(self) -> None:
        if self.train_ids is not None:
            fetch_ids(self.train_ids)

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        years = {path: re.sub(r"\D", "", path.stem) for path in _instance_files(root)}
        year = str(self.year or max(years.values(), default=""))
        paths = {"train": root} if root.is_file() else by_split(path for path in years if years[path] == year)
        if "train" not in paths:
            raise LPLError(f"{root} has no annotations/instances_train{year or 2017}.json. Unpack the annotations.")
        builders, notes, class_names = {}, [], None
        for split in (split for split in SPLITS if split in paths):
            path = paths[split]
            annotated = read_annotations(path, _image_dir(path), _counts)
            class_names = class_names or annotated.class_names
            origin, ids = path, [(0, image) for image in annotated.images]
            if split == "train" and self.train_ids is not None:
                origin, ids = read_ids(self.train_ids)
            builder = builders[split] = SplitBuilder(origin)
            for row, image in ids:
                if (entry := annotated.images.get(image) or annotated.images.get(image.lstrip("0"))) is None:
                    raise LPLError(f"{origin} row {row} names the image {image}, which {path} does not have.")
                if entry[1] or not self.drop_unlabelled:
                    builder.add(*entry, row)
            if dropped := len(ids) - len(builder.paths):
                notes.append(f"Left out {dropped} {split} image(s) without a label.")
        return build_catalog("COCO", "multi_label", builders, origin=root, class_names=class_names, notes=notes)


def _instance_files(root: Path) -> list[Path]:
    folder = root / "annotations" if (root / "annotations").is_dir() else root
    return [path for path in files_in(folder, ".json") if path.name.startswith("instances_")]


def _image_dir(path: Path) -> Path:
    name, above = path.stem.removeprefix("instances_"), path.parent / ".."
    candidates = [
        path.parent.parent / name,
        above / name,
        above / "images" / name,
        path.parent / name,
        above / "images",
    ]
    return next((folder for folder in candidates if folder.is_dir()), candidates[0])


def _counts(annotation: dict[str, Any]) -> bool:
    box = annotation.get("bbox") or (0, 0, 1, 1)
    return not annotation.get("ignore") and annotation.get("area", 1) > 0 and box[2] >= 1 and box[3] >= 1
