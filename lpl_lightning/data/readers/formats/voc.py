"""The PASCAL VOC devkit."""

import os
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, SplitBuilder, build_catalog, natural_order
from lpl_lightning.data.images import EXTENSIONS
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.formats.id_lists import fetch_ids, read_ids
from lpl_lightning.data.readers.formats.voc_files import UnreadableAnnotationError, read_annotation
from lpl_lightning.errors import LPLError


class VOC(Reader):
    """``VOCdevkit/VOC<year>/`` with ``JPEGImages``, ``Annotations`` and ``ImageSets/Main``.

    Training and validation come from the latest year's ``train.txt`` and ``val.txt`` (or ``trainval.txt``), and testing
    from the earliest year's ``test.txt``: VOC2012 and VOC2007 when both are there. Difficult objects count.

    Args:
        train_ids: A file with the ids of the training images, or ``voc-mlt`` for the published list. There is then no
            validation split.
    """

    def __init__(self, *, train_ids: str | Path | None = None) -> None:
        self.train_ids = train_ids

    def recognises(self, root: Path) -> bool:
        years = _years(root)
        if not years:
            return False
        has_list = _id_list(years[-1], "train").is_file() or _id_list(years[-1], "trainval").is_file()
        return has_list or self.train_ids is not None

    def prepare(self) -> None:
        if self.train_ids is not None:
            fetch_ids(self.train_ids)

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        years = _years(root)
        if not years:
            raise LPLError(f"{root} has no VOCdevkit/VOC<year> with Annotations and JPEGImages. Unpack the devkit.")
        builders = {}
        problems = []
        for split, (year, source) in self._id_lists(years).items():
            origin, ids = read_ids(source)
            builders[split] = SplitBuilder(origin)
            for row, image in ids:
                path = year / "Annotations" / f"{image}.xml"
                try:
                    annotation = read_annotation(path)
                except UnreadableAnnotationError as error:
                    problems.append(f"{origin} row {row}: {path} ({error})")
                    continue
                builders[split].add(_image_file(year, image), annotation.names, row, drawing=annotation.drawing)
        names = sorted({name for builder in builders.values() for name in builder.names}, key=natural_order)
        return build_catalog("VOC", "multi_label", builders, origin=root, class_names=names, problems=problems)

    def _id_lists(self, years: list[Path]) -> dict[str, tuple[Path, str | Path]]:
        """Return each split's year and its list of ids."""
        latest = years[-1]
        lists: dict[str, tuple[Path, str | Path]] = {}
        if self.train_ids is not None:
            lists["train"] = (latest, self.train_ids)
        elif _id_list(latest, "train").is_file():
            lists["train"] = (latest, _id_list(latest, "train"))
            if _id_list(latest, "val").is_file():
                lists["val"] = (latest, _id_list(latest, "val"))
        elif _id_list(latest, "trainval").is_file():
            lists["train"] = (latest, _id_list(latest, "trainval"))
        else:
            raise LPLError(f"{latest} has no ImageSets/Main/train.txt or trainval.txt. List the training ids there.")
        tested = [year for year in years if _id_list(year, "test").is_file()]
        if tested:
            lists["test"] = (tested[0], _id_list(tested[0], "test"))
        return lists


def _years(root: Path) -> list[Path]:
    candidates = [root, *sorted(root.glob("VOC*")), *sorted(root.glob("VOCdevkit/VOC*"))]
    return [folder for folder in candidates if (folder / "Annotations").is_dir() and (folder / "JPEGImages").is_dir()]


def _id_list(year: Path, name: str) -> Path:
    return year / "ImageSets" / "Main" / f"{name}.txt"


def _image_file(year: Path, image: str) -> str:
    """Data sets that imitate the devkit keep other formats in ``JPEGImages`` too."""
    stem = str(year / "JPEGImages" / image)
    paths = [stem + extension for extension in (*EXTENSIONS, ".JPG", ".PNG")]
    return next(filter(os.path.isfile, paths), paths[0])
