"""The ``.npz`` files of MedMNIST (Yang et al., 2023)."""

import math
import zipfile
from pathlib import Path

import numpy as np

from lpl_lightning.class_aware import Task
from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.formats.idx import checked_labels
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.errors import LPLError, first_line, listing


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
        try:
            with zipfile.ZipFile(path) as archive:
                arrays = _arrays(archive, path)
        except LPLError:
            raise
        except Exception as error:  # a damaged archive can raise nearly anything
            raise LPLError(f"{path} is not a whole .npz file ({first_line(error)}). Download it again.") from error
        width = arrays["train"][1].shape[1]
        num_classes = width if width > 1 else max(int(labels.max()) for _, labels in arrays.values()) + 1
        limits.check_classes(num_classes, path)
        splits = {}
        for split, (images, labels) in arrays.items():
            origin = f"{path} ({split}_labels)"
            if labels.shape[1] != width or (width > 1 and not np.isin(labels, (0, 1)).all()):
                raise LPLError(f"{origin} must have a class number, or as many 0s and 1s as train_labels, in each row.")
            read = Labels.multi_hot(labels) if width > 1 else checked_labels(labels[:, 0], num_classes, origin)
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
    limits.check_unpacked(sum(_declared_bytes(archive, name, path) for name in names), path)
    arrays = {}
    for split in splits:
        images, labels = (_array(archive, f"{split}_{part}.npy") for part in ("images", "labels"))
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
    limits.check_rows(math.prod(shape[:1]), path)
    if math.prod(shape[1:3]) > limits.MAX_PIXELS:
        raise LPLError(f"The images of {path} are over the limit of {limits.MAX_PIXELS:,} pixels.")
    return abs(math.prod(shape)) * dtype.itemsize


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
