"""The layout of CUB-200-2011 (Wah et al., 2011), which NABirds shares."""

from pathlib import Path

from lpl_lightning.data.class_names import plain_name
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.text import filled_lines, read_label_text
from lpl_lightning.utilities.errors import LPLError

_SPLIT_OF_FLAG = {"1": "train", "0": "test"}


class CUB(LabelFileReader):
    """``images.txt``, ``image_class_labels.txt``, ``classes.txt`` and ``train_test_split.txt``, beside ``images/``.

    Each line holds an id and a value. Without ``train_test_split.txt``, all images are for training.
    """

    layout = "CUB-200"

    def recognises(self, root: Path) -> bool:
        return _folder(root) is not None

    def list_examples(self, found: Examples) -> None:
        folder = _folder(found.survey.root)
        if folder is None:
            raise LPLError(
                f"{found.survey.root} has no images.txt and image_class_labels.txt. Unpack the whole archive."
            )
        origin = folder / "images.txt"
        images = _values(origin, found.notes)
        labels = _values(folder / "image_class_labels.txt", found.notes)
        classes = _values(folder / "classes.txt", found.notes)
        split_file = folder / "train_test_split.txt"
        flags = _values(split_file, found.notes) if split_file.is_file() else dict.fromkeys(images, "1")
        rows = []
        for image_id, name in found.each(images.items()):
            if labels.get(image_id) not in classes:
                found.reject(f"{origin}: {name} (no class of classes.txt in image_class_labels.txt)")
            elif flags.get(image_id) not in _SPLIT_OF_FLAG:
                found.reject(f"{origin}: {name} (neither 1 nor 0 in train_test_split.txt)")
            else:
                rows.append(
                    Example(name, [plain_name(classes[labels[image_id]])], _SPLIT_OF_FLAG[flags[image_id]], origin)
                )
        found.add_listed(rows, origin, self, folder_hint="train", usual_dir=folder / "images")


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
