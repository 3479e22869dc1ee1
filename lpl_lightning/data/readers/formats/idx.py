"""The IDX files of Fashion-MNIST and its relatives."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.limits import MAX_FILE_BYTES
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.errors import LPLError, first_line

FASHION_CLASSES = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)


class IDXFiles(Reader):
    """``{train,t10k}-{images-idx3,labels-idx1}-ubyte``, gzipped or not.

    The files hold no class names. They are Fashion-MNIST's if the path says "fashion", and otherwise numbers.
    """

    def recognises(self, root: Path) -> bool:
        return _file(_folder(root), "train-images-idx3").is_file()

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        folder = _folder(root)
        is_fashion = any("fashion" in part.lower() for part in folder.resolve().parts[-2:])
        names = list(FASHION_CLASSES)
        splits = {}
        for split, stem in (("train", "train"), ("test", "t10k")):
            images = _read_array(_file(folder, f"{stem}-images-idx3"), 3)
            path = _file(folder, f"{stem}-labels-idx1")
            labels = _read_array(path, 1)
            if len(images) != len(labels):
                raise LPLError(f"{path} has {len(labels)} labels for {len(images)} images. Download both files again.")
            if split == "train" and not is_fashion:
                names = [str(label) for label in range(int(labels.max()) + 1)]
            store = np.broadcast_to(images[..., None], (*images.shape, 3))
            splits[split] = Split.whole(store, checked_labels(labels, len(names), path), str(folder))
        return Catalog("IDX", "single_label", names, splits)


def checked_labels(labels: ArrayLike, num_classes: int, origin: object) -> Labels:
    """Refuse class indices outside ``range(num_classes)``."""
    checked = Labels.single(labels, num_classes)
    outside = np.flatnonzero((checked.classes < 0) | (checked.classes >= num_classes))
    if len(outside):
        raise LPLError(
            f"{origin} has the label {checked.classes[outside[0]]} at position {outside[0]}, "
            f"but the classes are 0 to {num_classes - 1}."
        )
    return checked


def _folder(root: Path) -> Path:
    return next((folder for folder in (root / "FashionMNIST" / "raw", root / "raw") if folder.is_dir()), root)


def _file(folder: Path, stem: str) -> Path:
    plain = folder / f"{stem}-ubyte"
    return plain if plain.is_file() else folder / f"{stem}-ubyte.gz"


def _read_array(path: Path, dimensions: int) -> np.ndarray:
    open_file = gzip.open if path.suffix == ".gz" else open
    try:
        with open_file(path, "rb") as file:
            magic, *shape = struct.unpack(f">{dimensions + 1}I", file.read(4 * (dimensions + 1)))
            if magic != 0x800 + dimensions or not 0 < math.prod(shape) <= MAX_FILE_BYTES:
                raise ValueError("wrong header")
            return np.frombuffer(file.read(math.prod(shape) + 1), dtype=np.uint8).reshape(shape)
    except (ValueError, EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
        raise LPLError(f"{path} is not a whole IDX file ({first_line(error)}). Download it again.") from error
