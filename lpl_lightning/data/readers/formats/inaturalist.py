"""The iNaturalist competitions' JSON."""

import re
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog
from lpl_lightning.data.readers.base import LabelFileReader
from lpl_lightning.data.readers.folder_names import by_split, split_in, with_siblings
from lpl_lightning.data.readers.formats.annotations import begins_like_annotations, read_annotations
from lpl_lightning.data.readers.locate import locate_all, locator_for
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.errors import LPLError


class INaturalist(LabelFileReader):
    """``train2018.json`` and ``val2018.json``, of any year, beside the image folder that their file names start with.

    Args:
        image_dir: The folder below which the images lie, if not the JSON files'.
    """

    def __init__(self, *, image_dir: str | Path | None = None) -> None:
        self.image_dir = image_dir

    def label_files(self, survey: Survey) -> list[Path]:
        """The format is COCO's with one label to an image. A few exceptions, in a file of a year, are mistakes."""
        paths = _split_files(survey)
        paths = with_siblings(list(filter(begins_like_annotations, paths)), paths)
        train = [path for path in paths if survey.is_file or path.stem.lower().startswith("train")]
        if not train:
            return []
        try:
            images = survey.remember(read_annotations, train[0]).images.values()
        except LPLError:
            return paths
        exceptions = sum(len(image.names) != 1 for image in images)
        allowed = len(images) // 100 if re.search(r"20\d\d", train[0].stem) else 0
        return paths if exceptions <= allowed else []

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        paths = {"train": survey.root} if survey.is_file else by_split(_split_files(survey))
        if "train" not in paths:
            raise LPLError(f"{survey.root} has no file named like train2018.json. Unpack the annotations there.")
        builders = {}
        problems: list[str] = []
        notes = []
        for split in filter(paths.__contains__, SPLITS):
            path = paths[split]
            annotated = survey.remember(read_annotations, path)
            if split != "train" and not annotated.has_labels:
                notes.append(f"Left out {path}, which has no labels.")
                continue
            images = annotated.images.values()
            locator = locator_for(survey, path, [image.file_name for image in images], split, self.image_dir)
            builders[split] = SplitBuilder(path)
            for image, file in zip(images, locate_all(locator, path, "INaturalist", problems), strict=True):
                if file is None:
                    continue
                if len(image.names) == 1:
                    builders[split].add(file, image.names, group=image.group)
                else:
                    problems.append(f"{path}: {file} ({len(image.names)} labels instead of one)")
        train = survey.remember(read_annotations, paths["train"])
        return build_catalog(
            "iNaturalist",
            "single_label",
            builders,
            origin=paths["train"],
            class_names=train.class_names,
            problems=problems,
            notes=notes + train.notes,
        )


def _split_files(survey: Survey) -> list[Path]:
    paths = survey.top_files(".json")
    return paths if survey.is_file else [path for path in paths if split_in(path.stem)]
