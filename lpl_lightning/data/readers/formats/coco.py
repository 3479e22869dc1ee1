"""COCO annotations."""

import os
import re
import shlex
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.readers.base import LabelFileReader
from lpl_lightning.data.readers.folder_names import by_split, split_of_file, with_siblings
from lpl_lightning.data.readers.formats.annotations import (
    Annotated,
    AnnotatedImage,
    begins_like_annotations,
    read_annotations,
)
from lpl_lightning.data.readers.formats.id_lists import fetch_ids, read_ids
from lpl_lightning.data.readers.formats.inaturalist import INaturalist
from lpl_lightning.data.readers.locate import Locator, locate_all, locator_for
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.errors import LPLError, listing


class COCO(LabelFileReader):
    """COCO JSON: one file, or one for each split, which the file's name or its folder's mentions.

    Crowds count as labels. Annotations marked ``ignore``, without area, or under a pixel wide or high do not.

    Args:
        year: Which of the published ``instances_train<year>.json`` to read. None is the latest year found.
        train_ids: A file with the ids of the training images to keep, or ``coco-mlt`` for the published list.
        drop_unlabelled: Leave out images without a label.
        image_dir: The folder below which the images lie, if not the data's.
    """

    def __init__(
        self,
        *,
        year: int | None = None,
        train_ids: str | Path | None = None,
        drop_unlabelled: bool = False,
        image_dir: str | Path | None = None,
    ) -> None:
        self.year = year
        self.train_ids = train_ids
        self.drop_unlabelled = drop_unlabelled
        self.image_dir = image_dir

    def label_files(self, survey: Survey) -> list[Path]:
        paths = self._files(survey)
        if any(map(_is_published, paths)) or not INaturalist().label_files(survey):
            return paths
        return []

    def prepare(self) -> None:
        if self.train_ids is not None:
            fetch_ids(self.train_ids)

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        paths = self._by_split(survey)
        builders = {}
        notes = []
        problems: list[str] = []
        for split in filter(paths.__contains__, SPLITS):
            path = paths[split]
            annotated = survey.remember(read_annotations, path)
            if split != "train" and not annotated.has_labels:
                notes.append(f"Left out {path}, which has no labels.")
                continue
            origin, listed = self._listed_images(path, annotated, split)
            kept = [(row, image) for row, image in listed if image.names or not self.drop_unlabelled]
            if len(kept) < len(listed):
                notes.append(f"Left out {len(listed) - len(kept)} {split} image(s) without a label.")
            locator = self._locator(survey, path, [image.file_name for _, image in kept], split)
            builders[split] = SplitBuilder(origin)
            for (row, image), file in zip(kept, locate_all(locator, path, "COCO", problems), strict=True):
                if file is not None:
                    builders[split].add(file, image.names, row, group=image.group, drawing=image.drawing)
        files = [survey.remember(read_annotations, paths[split]) for split in builders]
        if task != "multi_label":
            task = "single_label" if all(map(_classifies_images, files)) else "multi_label"
        return build_catalog(
            "COCO",
            task,
            builders,
            origin=paths["train"],
            class_names=files[0].class_names,
            problems=problems,
            notes=notes + files[0].notes,
        )

    def _files(self, survey: Survey) -> list[Path]:
        paths = survey.label_files(".json")
        published = list(filter(_is_published, paths))
        if published:
            year = str(self.year or max(map(_year_of, published)))
            paths = [path for path in published if _year_of(path) == year or survey.is_file]
        else:
            paths = with_siblings(list(filter(begins_like_annotations, paths)), paths)
        return [path for path in paths if len(path.parts) == len(paths[0].parts)]

    def _by_split(self, survey: Survey) -> dict[str, Path]:
        paths = [survey.root] if survey.is_file else self._files(survey)
        if len(paths) == 1 and (survey.is_file or not _is_published(paths[0])):
            return {"train": paths[0]}
        splits = by_split(paths, survey.folder)
        if "train" in splits:
            return splits
        if not paths or any(map(_is_published, paths)):
            name = f"annotations/instances_train{self.year or 2017}.json"
            raise LPLError(f"{survey.root} has no {name} or other COCO file to train on. Unpack the annotations.")
        choices = listing((f"--data.root {shlex.quote(str(path))}" for path in paths), 6, ", or ")
        raise LPLError(f"Cannot tell which COCO file in {survey.root} to train on.\nChoose: {choices}.")

    def _listed_images(
        self, path: Path, annotated: Annotated, split: str
    ) -> tuple[Path, list[tuple[int, AnnotatedImage]]]:
        """Return the file that lists the split's images, and each image with its row there."""
        if split != "train" or self.train_ids is None:
            return path, [(0, image) for image in annotated.images.values()]
        origin, ids = read_ids(self.train_ids)
        listed = []
        for row, image_id in ids:
            image = annotated.images.get(image_id) or annotated.images.get(image_id.lstrip("0"))
            if image is None:
                raise LPLError(f"{origin} row {row} names the image {image_id}, which {path} does not have.")
            listed.append((row, image))
        return origin, listed

    def _locator(self, survey: Survey, path: Path, entries: list[str], split: str) -> Locator:
        split = split_of_file(path, survey.folder) or split
        image_dir = self.image_dir or _published_image_folder(path)
        return locator_for(survey, path, entries, split, image_dir)


def _classifies_images(annotated: Annotated) -> bool:
    """Tell whether each image has one label, as a whole and not in a box."""
    return not annotated.has_regions and all(len(image.names) == 1 for image in annotated.images.values())


def _is_published(path: Path) -> bool:
    return re.fullmatch(r"instances_[a-z]+\d{4}", path.stem) is not None


def _year_of(path: Path) -> str:
    return re.sub(r"\D", "", path.stem)


def _published_image_folder(path: Path) -> Path | None:
    """``instances_train2017.json`` describes the folder ``train2017``."""
    if not path.stem.startswith("instances_"):
        return None
    name = path.stem.removeprefix("instances_")
    above = Path(os.path.normpath(path.parent / ".."))
    return next(filter(Path.is_dir, (above / name, above / "images" / name, path.parent / name)), None)
