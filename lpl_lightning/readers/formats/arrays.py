"""Data sets that are published as arrays of pixels: IDX files, CIFAR's batches and MedMNIST's archives."""

import gzip
import io
import math
import pickle
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, Labels, Reader, Split
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import read_bytes
from lpl_lightning.utilities.messages import LPLError, explaining, first_line, listing

FASHION_CLASSES = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)

# Folder -> file of class names, prefix of the label keys, and each split's files.
_LAYOUTS = {
    "cifar-10-batches-py": ("batches.meta", "", {"train": "data_batch_[1-5]", "test": "test_batch"}),
    "cifar-100-python": ("meta", "fine_", {"train": "train", "test": "test"}),
}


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
            splits[split] = Split.whole(store, Labels.checked(labels, len(names), path), str(folder))
        return Catalog("IDX", "single_label", names, splits)


def _folder(root: Path) -> Path:
    return next((folder for folder in (root / "FashionMNIST" / "raw", root / "raw") if folder.is_dir()), root)


def _file(folder: Path, stem: str) -> Path:
    plain = folder / f"{stem}-ubyte"
    return plain if plain.is_file() else folder / f"{stem}-ubyte.gz"


def _read_array(path: Path, dimensions: int) -> np.ndarray:
    open_file = gzip.open if path.suffix == ".gz" else open
    with (
        explaining(
            (ValueError, EOFError, struct.error, zlib.error, gzip.BadGzipFile),
            f"{path} is not a whole IDX file",
            "Download it again.",
        ),
        open_file(path, "rb") as file,
    ):
        magic, *shape = struct.unpack(f">{dimensions + 1}I", file.read(4 * (dimensions + 1)))
        if magic != 0x800 + dimensions or not 0 < math.prod(shape) <= limits.MAX_FILE_BYTES:
            raise ValueError("wrong header")
        return np.frombuffer(file.read(math.prod(shape) + 1), dtype=np.uint8).reshape(shape)


class CIFARBatches(Reader):
    """``cifar-10-batches-py`` or ``cifar-100-python``, or the folder that holds one of them.

    The files are pickles. They are read as data only: no function that they name is ever called.
    """

    def recognises(self, root: Path) -> bool:
        return bool(_found(root))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        found = _found(root)
        if len(found) != 1:
            raise LPLError(f"{root} must hold exactly one of {' and '.join(_LAYOUTS)}. Give that folder itself.")
        folder, (meta, prefix, patterns) = found[0]
        path = folder / meta
        try:
            names = [_text(name) for name in _load(path)[prefix + "label_names"]]
            splits = {}
            for split, pattern in patterns.items():
                pixels = []
                labels = []
                files = sorted(folder.glob(pattern))
                expected = 5 if "[" in pattern else 1
                if len(files) < expected:
                    raise LPLError(f"{folder} lacks files named {pattern}. Unpack the whole archive again.")
                for path in files:
                    batch = _load(path)
                    batch_labels = batch[prefix + "labels"]
                    pixels.append(batch["data"].pixels().reshape(len(batch_labels), 3, 32, 32))
                    labels += batch_labels
                images = np.concatenate(pixels).transpose(0, 2, 3, 1)
                splits[split] = Split.whole(images, Labels.checked(labels, len(names), path), str(folder))
        except (LPLError, OSError):
            raise
        except Exception as error:  # a damaged pickle can raise nearly anything
            raise LPLError(f"{path} is not a CIFAR file ({first_line(error)}). Download it again.") from error
        return Catalog("CIFAR", "single_label", names, splits)


def _found(root: Path) -> list[tuple[Path, tuple[str, str, dict[str, str]]]]:
    places = [(folder, layout) for name, layout in _LAYOUTS.items() for folder in (root, root / name)]
    return [(folder, layout) for folder, layout in places if (folder / layout[0]).is_file()]


def _text(value: str | bytes) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _Inert:
    """Stands in for NumPy's array and dtype constructors, and only keeps what it is given."""

    values: tuple[Any, ...] = ()

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.values = state

    def pixels(self) -> np.ndarray:
        raw = max((value for value in self.values if isinstance(value, str | bytes | bytearray)), key=len)
        return np.frombuffer(raw.encode("latin-1") if isinstance(raw, str) else raw, dtype=np.uint8)


class _DataOnlyUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype"):
            return type("Inert", (_Inert,), {})  # a class of its own, since a pickle can set attributes on it
        if (module, name) == ("_codecs", "encode"):  # how protocol 2 spells bytes
            return lambda text, _: text.encode("latin-1")
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")


def _load(path: Path) -> dict[str, Any]:
    content = _DataOnlyUnpickler(io.BytesIO(read_bytes(path)), encoding="latin-1").load()
    return {_text(key): value for key, value in content.items()}


class MedMNIST(Reader):
    """An ``.npz`` file with the arrays ``train_images`` and ``train_labels``, and the same for ``val`` and ``test``.

    The file holds no class names, so the classes are numbers. Several columns of 0 and 1 are several labels.
    """

    def recognises(self, root: Path) -> bool:
        if root.is_file():
            return root.suffix.lower() == ".npz"
        return any(root.glob("*.npz")) and not Survey(root).images

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        paths = Survey(root).top_files(".npz")
        if len(paths) != 1:
            raise LPLError(f"{root} must hold one .npz file, but has {listing(paths) or 'none'}. Give the file itself.")
        path = paths[0]
        with (
            explaining(Exception, f"{path} is not a whole .npz file", "Download it again."),
            zipfile.ZipFile(path) as archive,
        ):
            arrays = _arrays(archive, path)
        width = arrays["train"][1].shape[1]
        num_classes = width if width > 1 else max(int(labels.max()) for _, labels in arrays.values()) + 1
        limits.check(path, classes=num_classes)
        splits = {}
        for split, (images, labels) in arrays.items():
            origin = f"{path} ({split}_labels)"
            if labels.shape[1] != width or (width > 1 and not np.isin(labels, (0, 1)).all()):
                raise LPLError(f"{origin} must have a class number, or as many 0s and 1s as train_labels, in each row.")
            read = Labels.multi_hot(labels) if width > 1 else Labels.checked(labels[:, 0], num_classes, origin)
            splits[split] = Split.whole(np.broadcast_to(images, (*images.shape[:3], 3)), read, str(path))
        names = [str(number) for number in range(num_classes)]
        return Catalog("MedMNIST", "multi_label" if width > 1 else "single_label", names, splits)


def _arrays(archive: zipfile.ZipFile, path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each split's images (N, H, W, 1 or 3) and labels (N, columns)."""
    members = [name.removesuffix(".npy") for name in archive.namelist()]
    if "train_images" not in members or "train_labels" not in members:
        raise LPLError(
            f"{path} has the arrays {listing(members)}.\n"
            "Name them as MedMNIST does: train_images and train_labels, and the same for val and test."
        )
    splits = [split for split in SPLITS if f"{split}_images" in members and f"{split}_labels" in members]
    names = [f"{split}_{part}.npy" for split in splits for part in ("images", "labels")]
    limits.check(path, unpacked_bytes=sum(_declared_bytes(archive, name, path) for name in names))
    arrays = {}
    for split in splits:
        images, labels = (
            np.lib.format.read_array(archive.open(f"{split}_{part}.npy"), allow_pickle=False)
            for part in ("images", "labels")
        )
        if images.ndim == 3:
            images = images[..., None]
        if images.dtype != np.uint8 or images.ndim != 4 or images.shape[3] not in (1, 3) or not images.size:
            raise LPLError(
                f"{split}_images in {path} is {images.dtype} of the shape {images.shape}.\n"
                "Give uint8 images, as (N, height, width) or (N, height, width, 3). Volumes are not read."
            )
        is_whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and (np.abs(labels) % 1 == 0).all())
        if labels.ndim not in (1, 2) or len(labels) != len(images) or not labels.size or not is_whole:
            raise LPLError(
                f"{split}_labels in {path} must have a row of whole numbers for each of {len(images)} images."
            )
        arrays[split] = (images, labels.reshape(len(images), -1))
    return arrays


def _declared_bytes(archive: zipfile.ZipFile, name: str, path: Path) -> int:
    """Read only the array's header, and hold it to the limits."""
    with archive.open(name) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
    limits.check(path, rows=math.prod(shape[:1]))
    if math.prod(shape[1:3]) > limits.MAX_PIXELS:
        raise LPLError(f"The images of {path} are over the limit of {limits.MAX_PIXELS:,} pixels.")
    return abs(math.prod(shape)) * dtype.itemsize
