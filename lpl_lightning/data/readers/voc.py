"""The PASCAL VOC devkit, as image-level labels."""

from pathlib import Path
from xml.etree import ElementTree

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog, natural_order
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.id_lists import fetch_ids, read_ids
from lpl_lightning.data.readers.text import read_bytes
from lpl_lightning.errors import LPLError, first_line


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
        return bool(_years(root))

    def prepare(self) -> None:
        if self.train_ids is not None:
            fetch_ids(self.train_ids)

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        if not (years := _years(root)):
            raise LPLError(f"{root} has no VOCdevkit/VOC<year> with Annotations and JPEGImages. Unpack the devkit.")
        builders, problems = {}, []
        for split, (year, source) in self._id_lists(years).items():
            origin, ids = read_ids(source)
            builder = builders[split] = SplitBuilder(origin)
            for row, image in ids:
                annotation = year / "Annotations" / f"{image}.xml"
                try:
                    builder.add(str(year / "JPEGImages" / f"{image}.jpg"), _object_names(annotation), row)
                except (OSError, ElementTree.ParseError, ValueError, LookupError) as error:
                    reason = "missing" if isinstance(error, FileNotFoundError) else first_line(error)
                    problems.append(f"{origin} row {row}: {annotation} ({reason})")
        names = sorted({name for builder in builders.values() for name in builder.names}, key=natural_order)
        return build_catalog("VOC", "multi_label", builders, origin=root, class_names=names, problems=problems)

    def _id_lists(self, years: list[Path]) -> dict[str, tuple[Path, str | Path]]:
        def listed(year: Path, name: str) -> dict[str, tuple[Path, str | Path]]:
            path = year / "ImageSets" / "Main" / f"{name}.txt"
            return {name.removesuffix("val") or name: (year, path)} if path.is_file() else {}

        latest = years[-1]
        if self.train_ids is not None:
            lists: dict[str, tuple[Path, str | Path]] = {"train": (latest, self.train_ids)}
        elif lists := listed(latest, "train"):
            lists |= listed(latest, "val")
        elif not (lists := listed(latest, "trainval")):
            raise LPLError(f"{latest} has no ImageSets/Main/train.txt or trainval.txt. List the training ids there.")
        lists |= next((test for year in years if (test := listed(year, "test"))), {})
        return {split: lists[split] for split in SPLITS if split in lists}


def _years(root: Path) -> list[Path]:
    candidates = [root, *sorted(root.glob("VOC*")), *sorted(root.glob("VOCdevkit/VOC*"))]
    return [folder for folder in candidates if (folder / "Annotations").is_dir() and (folder / "JPEGImages").is_dir()]


def _object_names(path: Path) -> list[str]:
    data = read_bytes(path)
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise ValueError("XML entities are not accepted")
    names = [item.findtext("name", "").strip() for item in ElementTree.fromstring(data).findall("object")]
    if not all(names):
        raise ValueError("an object has no name")
    return list(dict.fromkeys(names))
