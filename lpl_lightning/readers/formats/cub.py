"""The layout of CUB-200-2011 (Wah et al., 2011), which NABirds shares."""

from pathlib import Path

from lpl_lightning.data.catalog import Catalog, Reader, SplitBuilder, build_catalog
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.locate import AmbiguousNameError, Locator
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import filled_lines, read_label_text
from lpl_lightning.utilities.errors import LPLError

_SPLIT_OF_FLAG = {"1": "train", "0": "test"}


class CUB(Reader):
    """``images.txt``, ``image_class_labels.txt``, ``classes.txt`` and ``train_test_split.txt``, beside ``images/``.

    Each line holds an id and a value. Without ``train_test_split.txt``, all images are for training.
    """

    def recognises(self, root: Path) -> bool:
        return _folder(root) is not None

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        folder = _folder(root)
        if folder is None:
            raise LPLError(f"{root} has no images.txt and image_class_labels.txt. Unpack the whole archive.")
        notes: list[str] = []
        origin = folder / "images.txt"
        images = _values(origin, notes)
        labels = _values(folder / "image_class_labels.txt", notes)
        classes = _values(folder / "classes.txt", notes)
        split_file = folder / "train_test_split.txt"
        flags = _values(split_file, notes) if split_file.is_file() else dict.fromkeys(images, "1")
        image_dir = folder / "images" if (folder / "images").is_dir() else folder
        locator = Locator(Survey(folder), image_dir, list(images.values()))
        builders = {split: SplitBuilder(origin) for split in _SPLIT_OF_FLAG.values()}
        problems = []
        for image_id, name in images.items():
            if labels.get(image_id) not in classes:
                problems.append(f"{origin}: {name} (no class of classes.txt in image_class_labels.txt)")
            elif flags.get(image_id) not in _SPLIT_OF_FLAG:
                problems.append(f"{origin}: {name} (neither 1 nor 0 in train_test_split.txt)")
            else:
                builder = builders[_SPLIT_OF_FLAG[flags[image_id]]]
                try:
                    builder.add(locator.find(name)[0], [plain_name(classes[labels[image_id]])])
                except AmbiguousNameError as error:
                    problems.append(f"{origin}: {error}")
        return build_catalog("CUB-200", "single_label", builders, origin=origin, problems=problems, notes=notes)


def _folder(root: Path) -> Path | None:
    """Return the root, or the one folder in it that has the files."""
    marks = [root / "image_class_labels.txt"]
    if not marks[0].is_file():
        marks = list(root.glob("*/image_class_labels.txt"))
    folders = [mark.parent for mark in marks if mark.with_name("images.txt").is_file()]
    return folders[0] if len(folders) == 1 else None


def _values(path: Path, notes: list[str]) -> dict[str, str]:
    values = {}
    for row, line in filled_lines(read_label_text(path, notes)):
        pieces = line.split(None, 1)
        if len(pieces) != 2 or pieces[0] in values:
            raise LPLError(f"{path} row {row} has {line[:60]!r}, and not a new id followed by its value.")
        values[pieces[0]] = pieces[1]
    return values
