"""The official CIFAR-10 and CIFAR-100 "python version"."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.formats.idx import checked_labels
from lpl_lightning.data.readers.text import read_bytes
from lpl_lightning.errors import LPLError, first_line

# Folder -> file of class names, prefix of the label keys, and each split's files.
_LAYOUTS = {
    "cifar-10-batches-py": ("batches.meta", "", {"train": "data_batch_[1-5]", "test": "test_batch"}),
    "cifar-100-python": ("meta", "fine_", {"train": "train", "test": "test"}),
}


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
                splits[split] = Split.whole(images, checked_labels(labels, len(names), path), str(folder))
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
