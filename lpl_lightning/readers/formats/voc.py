"""PASCAL VOC: the devkit, and its XML files as labelImg, CVAT and Roboflow write them."""

import os
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, Reader, SplitBuilder, build_catalog, natural_order
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.drawings import Drawing, Shape, from_corners, stated_size
from lpl_lightning.data.images import EXTENSIONS
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.formats.id_lists import fetch_ids, read_ids
from lpl_lightning.readers.formats.sidecars import pairing_of, splits_from_lists
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.text import peek_text, read_bytes, read_text
from lpl_lightning.utilities.errors import LPLError, first_line, listing

_FILES_PEEKED = 20
_SIDES = ("xmin", "ymin", "xmax", "ymax")


class VOCFiles(LabelFileReader):
    """An XML file for each image, of the same name, beside it or in a folder of their own.

    An image's labels are the names of its objects. Splits come from ``train.txt``, ``val.txt`` and ``test.txt``, or
    from the folders' names. Images without a file are left out.
    """

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return []
        paths = [Path(path) for path in survey.other_files if path.lower().endswith(".xml")]
        sample = paths[:: max(1, len(paths) // _FILES_PEEKED)]
        return paths if any(re.search(r"<annotation[\s>]", peek_text(path)) for path in sample) else []

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        paths = self.label_files(survey)
        if not paths:
            raise LPLError(f"{survey.root} has no XML files with an <annotation>. Give the folder that holds them.")
        limits.check_rows(len(paths), survey.root)
        pairing = pairing_of(survey)
        listed = splits_from_lists(survey, survey.label_files(".txt"))
        labels: dict[str, tuple[str, Annotation]] = {}
        problems = []
        for path in paths:
            try:
                annotation = read_annotation(path)
            except NotAnAnnotationError:
                continue
            except UnreadableAnnotationError as error:
                problems.append(f"{path} ({error})")
                continue
            images = pairing.images_of(str(path))
            if not images and annotation.file_name:
                images = pairing.images_of(os.path.join(path.parent, annotation.file_name))
            if len(images) != 1:
                problems.append(f"{path} (fits {listing(images, 3, ' and ') or 'no image'})")
            elif images[0] in labels:
                problems.append(f"{path} (a second annotation of {images[0]})")
            else:
                image = images[0]
                split = listed.get(os.path.normpath(image)) or pairing.split_of(image) or pairing.split_of(str(path))
                labels[image] = (split or "train", annotation)
        builders = {split: SplitBuilder(survey.root) for split in SPLITS}
        for image, (split, annotation) in labels.items():
            builders[split].add(image, annotation.names, drawing=annotation.drawing)
        class_names = sorted({name for builder in builders.values() for name in builder.names}, key=natural_order)
        return build_catalog(
            "VOC files", "multi_label", builders, origin=survey.root, class_names=class_names, problems=problems
        )


class UnreadableAnnotationError(Exception):
    """The message is the reason."""


class NotAnAnnotationError(UnreadableAnnotationError):
    """The file is XML of another kind."""


class Annotation(NamedTuple):
    """What a file says, with its numbers still as text."""

    file_name: str
    objects: list[tuple[str, list[str | None]]]
    size: tuple[str | None, str | None]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.objects))

    def drawing(self) -> Drawing:
        """The devkit counts pixels from 1 and most tools from 0. The numbers are taken as they are."""
        shapes = [Shape([name], from_corners(box) if any(box) else None) for name, box in self.objects]
        return Drawing(shapes, stated_size(*self.size))


def read_annotation(path: Path) -> Annotation:
    """Return the image's name and its objects, without their parts."""
    try:
        document = _parse(path)
    except FileNotFoundError as error:
        raise UnreadableAnnotationError("missing") from error
    except (OSError, ElementTree.ParseError, ValueError, LookupError) as error:
        raise UnreadableAnnotationError(first_line(error)) from error
    names = [plain_name(item.findtext("name", "")) for item in document.findall("object")]
    if document.tag != "annotation" and not names:
        raise NotAnAnnotationError("not a VOC annotation")
    if not all(names):
        raise UnreadableAnnotationError("an object has no name")
    file_name = document.findtext("filename", "").strip().replace("\\", "/").rpartition("/")[2]
    boxes = [[item.findtext(f"bndbox/{side}") for side in _SIDES] for item in document.findall("object")]
    size = document.findtext("size/width"), document.findtext("size/height")
    return Annotation(file_name, list(zip(names, boxes, strict=True)), size)


def _parse(path: Path) -> ElementTree.Element:
    data = read_bytes(path)
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise ValueError("XML entities are not accepted")
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError):
        # Expat knows no multi-byte code pages, and allows no blank line before the declaration.
        declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data)
        encoding = declared.group(1).decode() if declared else None
        text = read_text(path, encoding).lstrip()
    if "<!ENTITY" in text:
        raise ValueError("XML entities are not accepted")
    return ElementTree.fromstring(text)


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
