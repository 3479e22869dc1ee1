"""PASCAL VOC: the devkit, and its XML files as labelImg, CVAT and Roboflow write them."""

import os
import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from lpl_lightning.data.catalog import plain_name
from lpl_lightning.data.images import EXTENSIONS
from lpl_lightning.readers.drawings import Drawing, Shape, from_corners, stated_size
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.lists import fetch_ids, read_ids
from lpl_lightning.readers.formats.sidecars import Sidecar, SidecarImages, add_sidecars, files_like, sidecar_images
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import peek_text, read_bytes, read_text
from lpl_lightning.utilities.messages import LPLError, first_line

_SIDES = ("xmin", "ymin", "xmax", "ymax")


class VOCFiles(LabelFileReader):
    """An XML file for each image, of the same name, beside it or in a folder of their own.

    An image's labels are the names of its objects. Splits come from ``train.txt``, ``val.txt`` and ``test.txt``, or
    from the folders' names. Images without a file are left out.
    """

    layout = "VOC files"

    def label_files(self, survey: Survey) -> list[Path]:
        return files_like(survey, ".xml", lambda path: re.search(r"<annotation[\s>]", peek_text(path)))

    def list_examples(self, found: Examples) -> None:
        found.task = "multi_label"
        add_sidecars(
            found, self.label_files(found.survey), partial(_read_annotation, pairing=sidecar_images(found.survey))
        )


def _read_annotation(path: Path, pairing: SidecarImages | None = None) -> Sidecar | None:
    """Read the objects, without their parts. The devkit counts pixels from 1 and most tools from 0: both are kept."""
    try:
        document = _parse(path)
    except (OSError, ElementTree.ParseError, ValueError, LookupError) as error:
        raise LPLError(f"{path} ({first_line(error) if path.exists() else 'missing'})") from error
    names = [plain_name(item.findtext("name", "")) for item in document.findall("object")]
    if document.tag != "annotation" and not names:
        return None
    if not all(names):
        raise LPLError(f"{path} (an object has no name)")
    boxes = [[item.findtext(f"bndbox/{side}") for side in _SIDES] for item in document.findall("object")]
    size = stated_size(document.findtext("size/width"), document.findtext("size/height"))

    def drawing() -> Drawing:
        pairs = zip(names, boxes, strict=True)
        return Drawing([Shape([name], from_corners(box) if any(box) else None) for name, box in pairs], size)

    if pairing is None:
        return Sidecar(names, drawing)
    named = path.parent / document.findtext("filename", "").strip().replace("\\", "/").rpartition("/")[2]
    images = [] if named == path.parent else pairing.images_of(str(named))
    return Sidecar(names, drawing, images, pairing.split_of(str(path)))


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


class VOC(LabelFileReader):
    """``VOCdevkit/VOC<year>/`` with ``JPEGImages``, ``Annotations`` and ``ImageSets/Main``.

    Training and validation come from the latest year's ``train.txt`` and ``val.txt`` (or ``trainval.txt``), and testing
    from the earliest year's ``test.txt``: VOC2012 and VOC2007 when both are there. Difficult objects count.

    Args:
        train_ids: A file with the ids of the training images, or ``voc-mlt`` for the published list. There is then no
            validation split.
    """

    layout = "VOC"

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

    def list_examples(self, found: Examples) -> None:
        years = _years(found.survey.root)
        if not years:
            raise LPLError(
                f"{found.survey.root} has no VOCdevkit/VOC<year> with Annotations and JPEGImages. Unpack the devkit."
            )
        found.task = "multi_label"
        for split, (year, source) in self._id_lists(years).items():
            origin, ids = read_ids(source)
            for row, image in found.each(ids):
                path = year / "Annotations" / f"{image}.xml"
                try:
                    sidecar = _read_annotation(path)
                    if sidecar is None:
                        raise LPLError(f"{path} (not a VOC annotation)")
                    names = tuple(dict.fromkeys(sidecar.names))
                    found.rows.append(
                        Example(_image_file(year, image), names, split, origin, row, drawing=sidecar.drawing)
                    )
                except LPLError as error:
                    found.reject(f"{origin} row {row}: {error}")
        found.declare_all_classes()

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
