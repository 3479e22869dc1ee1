"""Getting images and labels out of a split, or out of a torch Dataset or a batch that someone else wrote."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import Catalog, Labels, Split, joined_splits
from lpl_lightning.data.images.pictures import to_rgb
from lpl_lightning.functional.targets import IGNORE_INDEX, UNKNOWN, Task, are_shares, as_array
from lpl_lightning.utilities.messages import LPLError, listing

_INPUT_KEYS = ("image", "images", "img", "input", "inputs", "pixel_values", "x")
_TARGET_KEYS = ("target", "targets", "label", "labels", "y")
_PROBES = 8
WHERE_THE_TARGET_IS = "The callback's target_key=, or a classifier's unpack(), says where it is."


def inputs_of(item: Any) -> Any:
    """Return the inputs of a sample or batch: its first entry, that under a usual key, or else the thing itself."""
    if not isinstance(item, Mapping | tuple | list):
        return item
    return _pick(item, _INPUT_KEYS, 0, "Rename the key.")


def target_of(item: Any, key: str | int | None = None) -> Any:
    """Return the target of a sample or batch: the entry ``key``, else the second one or that under a usual key."""
    keys = _TARGET_KEYS if key is None else [str(key)]
    position = key if isinstance(key, int) else 1
    return _pick(item, keys, position, WHERE_THE_TARGET_IS)


def read_targets(dataset: Any, target: Callable[[Any], Any] = target_of, *, usual_place: bool = True) -> np.ndarray:
    """Return all targets, (N,) or (N, C), and leave every random generator as it was.

    ``usual_place`` says that ``target`` picks a sample's second entry, so that a TensorDataset need not be read.
    """
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise LPLError("The classes of an iterable data set cannot be counted without using it up. Pass class_counts=.")
    if not len(dataset):
        raise LPLError("The Dataset is empty.")

    def load(position: int) -> np.ndarray:
        found = _checked_targets(target(dataset[position]))
        if found.squeeze().ndim > 1:
            raise LPLError(f"A sample's target has the shape {found.shape}, as an image has. {WHERE_THE_TARGET_IS}")
        return found

    with isolate_rng():
        stored = _stored_targets(dataset, usual_place)
        if stored is not None and _agrees_with_samples(stored, load):
            return stored
        return _checked_targets([load(position) for position in range(len(dataset))])


def loader_targets(
    loader: Any, target_of_batch: Callable[[Any], Any] | None = None, *, task: Task | None = None
) -> np.ndarray:
    """Return the targets of the samples that a DataLoader draws from, without iterating over it.

    Class indices that its ``collate_fn`` makes soft, as mixup does, come back as indices.
    """
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        raise LPLError("Classes can only be counted in one DataLoader that forms its own batches. Pass class_counts=.")
    dataset = loader.dataset
    if isinstance(loader.sampler, SubsetRandomSampler):
        dataset = Subset(dataset, loader.sampler.indices)
    pick = target_of_batch or target_of
    with isolate_rng():
        softened = _softens_indices(dataset, loader.collate_fn, pick, task)

    def target_of_sample(sample: Any) -> Any:
        target = pick(loader.collate_fn([sample]))
        if isinstance(target, Tensor) and target.ndim == 0:  # squeeze() has taken the batch dimension too
            return target
        if softened:  # mixed with itself alone, the sample has kept its class
            return target[0].argmax()
        return target[0]

    return read_targets(dataset, target_of_sample, usual_place=target_of_batch is None)


def is_binary(targets: np.ndarray) -> bool:
    """Whether all targets are 0, 1, or one of the two marks of an unknown label."""
    return bool((np.isin(targets, (0, 1, UNKNOWN)) | np.isnan(targets)).all())


def main_classes(targets: np.ndarray) -> np.ndarray:
    """Turn soft targets (N, C) into each row's heaviest class, for counting. Any others stay as they are."""
    if targets.ndim != 2 or targets.shape[1] == 1:
        return targets
    left_out = ~targets.any(1)
    soft = are_shares(torch.tensor(targets, dtype=torch.float32)).numpy()
    if not (soft | left_out).all():
        return targets
    return np.where(left_out, IGNORE_INDEX, targets.argmax(1))


def labels_from(
    targets: np.ndarray, num_classes: int | None, origin: str, *, task: Task | None = None, unknown: bool = False
) -> tuple[Task, Labels]:
    """Validate targets, and return their task and the labels of the samples that are not ignored.

    Without ``num_classes`` the highest class index is taken to be the last. ``task`` only decides what a single column
    of 0s and 1s is.
    """
    targets = _without_index_column(targets, task)
    if targets.ndim == 2 and is_binary(targets):
        return "multi_label", _multi_hot_labels(targets, num_classes, origin, unknown)
    if targets.ndim != 1 or (targets % 1 != 0).any():
        raise LPLError(
            f"{origin} must have class indices or 0/1 vectors as targets. "
            "Soft targets need a single-label method, a DataLoader of your own, and rows that sum to 1.\n"
            f"If a batch's second entry is not its target: {WHERE_THE_TARGET_IS}"
        )
    return "single_label", _index_labels(targets, num_classes, origin)


def class_names_of(dataset: Any) -> list[str] | None:
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    remapped = getattr(dataset, "target_transform", None) is not None
    if remapped or not isinstance(names, list | tuple):
        return None
    return [str(name) for name in names]


def catalog_of(
    datasets: Mapping[str, Any],
    class_names: list[str] | None = None,
    *,
    task: Task | None = None,
    unknown: bool = False,
) -> Catalog:
    """Read Datasets by split. The first gives the classes unless they are known; the others are matched by name."""
    parts = {}
    known = class_names
    for name, dataset in datasets.items():
        origin = f"{name}_dataset"
        names = class_names_of(dataset) or known
        targets = _without_index_column(read_targets(dataset), task)
        found, labels = labels_from(targets, len(names) if names else None, origin, task=task, unknown=unknown)
        names = names or [str(index) for index in range(labels.num_classes)]
        known = known or names
        kept = np.flatnonzero(targets != IGNORE_INDEX) if targets.ndim == 1 else np.arange(len(targets))
        left_out = f"{origin}: the {len(targets) - len(kept)} sample(s) with the target {IGNORE_INDEX} are left out."
        notes = [left_out] if len(kept) < len(targets) else []
        parts[name] = Catalog(
            "torch Dataset", found, names, {"train": Split(dataset, labels, kept, origin)}, notes=notes
        )
    if len({part.task for part in parts.values()}) > 1:
        raise LPLError("The Datasets mix class indices and 0/1 vectors as targets. Use one kind.")
    return joined_splits(parts, class_names)


def _pick(item: Any, keys: Sequence[str], position: int, cure: str) -> Any:
    if isinstance(item, Mapping):
        for key in keys:
            if key in item:
                return item[key]
        raise LPLError(f"The batch has the keys {listing(map(repr, item))}, but not {' or '.join(keys)}. {cure}")
    if isinstance(item, tuple | list) and -len(item) <= position < len(item):
        return item[position]
    raise LPLError(f"Expected (inputs, target) or a dict, not this {type(item).__name__}. {cure}")


def _softens_indices(dataset: Any, collate: Callable[..., Any], pick: Callable[[Any], Any], task: Task | None) -> bool:
    """Whether the samples have class indices, of which ``collate`` makes soft targets."""
    if collate is default_collate or isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        return False
    try:
        sample = dataset[0]
        has_index = _checked_targets(pick(sample)).size == 1
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError):  # only a batch has a target to pick
        return False
    if not has_index:
        return False
    alone = pick(collate([sample]))
    if not isinstance(alone, Tensor) or alone.ndim != 2 or alone.shape[1] == 1 or not are_shares(alone).all():
        return False
    if task == "single_label":
        return True
    # One-hot rows suit a multi-label method too, so only rows that really get mixed count.
    samples = [dataset[position] for position in np.linspace(0, len(dataset) - 1, _PROBES).astype(int).tolist()]
    return not all(is_binary(_checked_targets(pick(collate(samples)))) for _ in range(_PROBES))


def _stored_targets(dataset: Any, usual_place: bool) -> np.ndarray | None:
    """Return the targets if the data set keeps them where many do, which saves loading every image."""
    kind = type(dataset)
    if kind is Subset:
        targets = _stored_targets(dataset.dataset, usual_place)
        if targets is None:
            return None
        return targets[np.asarray(dataset.indices, dtype=np.int64)]
    if kind is ConcatDataset:
        parts = [_stored_targets(member, usual_place) for member in dataset.datasets]
        found = [part for part in parts if part is not None]
        return np.concatenate(found) if len(found) == len(parts) else None
    if kind is TensorDataset and usual_place and len(dataset.tensors) > 1:
        return _checked_targets(dataset.tensors[1])
    if getattr(dataset, "target_transform", None) is not None:
        return None
    for name in ("targets", "labels"):
        stored = getattr(dataset, name, None)
        if isinstance(stored, list | tuple | np.ndarray | Tensor) and len(stored) == len(dataset):
            try:
                return _checked_targets(stored)
            except LPLError:
                continue
    return None


def _agrees_with_samples(stored: np.ndarray, load: Callable[[int], np.ndarray]) -> bool:
    """``__getitem__`` may remap what is stored, so a few samples have to agree with it, those of rare classes too."""
    positions = set(np.linspace(0, len(stored) - 1, _PROBES).astype(int).tolist())
    if stored.ndim == 1:
        _, firsts, counts = np.unique(stored, return_index=True, return_counts=True)
        rarest = np.argsort(counts)[:_PROBES]
        positions.update(firsts[rarest].tolist())
    return all(np.array_equal(stored[position], load(position), equal_nan=True) for position in sorted(positions))


def _checked_targets(targets: Any) -> np.ndarray:
    try:
        array = as_array(targets)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise LPLError("A Dataset's targets must be class indices, or 0/1 vectors of one length.")
    return array


def _without_index_column(targets: np.ndarray, task: Task | None) -> np.ndarray:
    """Turn class indices of shape (N, 1) into (N,)."""
    is_column = targets.shape[1:] == (1,)
    if is_column and (task == "single_label" or not is_binary(targets)):
        return targets[:, 0]
    return targets


def _multi_hot_labels(targets: np.ndarray, num_classes: int | None, origin: str, unknown: bool) -> Labels:
    if num_classes not in (None, targets.shape[1]):
        raise LPLError(f"{origin} has targets of length {targets.shape[1]}, but there are {num_classes} classes.")
    is_unknown = (targets == UNKNOWN) | np.isnan(targets)
    if not is_unknown.any():
        return Labels.multi_hot(targets)
    if not unknown:
        position, label = np.argwhere(is_unknown)[0]
        raise LPLError(
            f"{origin} has the target {targets[position, label]:g} for label {label} at position {position}.\n"
            "If it means unknown, give the classifier or callback unknown_targets=True. If it means absent, make it 0."
        )
    return Labels.multi_hot(np.where(is_unknown, UNKNOWN, targets))


def _index_labels(targets: np.ndarray, num_classes: int | None, origin: str) -> Labels:
    indices = targets.astype(np.int64)
    counted = indices != IGNORE_INDEX
    if not counted.any():
        raise LPLError(f"{origin} has only the target {IGNORE_INDEX}, which is ignored. Give it labelled samples.")
    num_classes = num_classes or max(1, int(indices.max()) + 1)
    limits.check(origin, classes=num_classes)
    cure = " Two classes need two logits, one each. With one logit, use MultiLabelLPL." if num_classes == 1 else ""
    if indices[counted].min() < 0:
        cure = f" To leave a sample out, give it the target {IGNORE_INDEX}."
    return Labels.checked(np.where(counted, indices, 0), num_classes, origin, cure).take(np.flatnonzero(counted))


def raw_image(split: Split, image: int, at_least: int | None = None) -> Any:
    """Return an RGB image or, from a Dataset that yields anything but images, what it yields."""
    if split.has_files:
        return split.open(image, at_least)
    entry = split.store[int(split.index[image])]
    if isinstance(split.store, np.ndarray):
        return Image.fromarray(entry)
    inputs = inputs_of(entry)
    if isinstance(inputs, Tensor | np.ndarray) and inputs.dtype in (torch.uint8, np.uint8) and inputs.ndim in (2, 3):
        from torchvision.transforms.v2.functional import to_pil_image  # the callback does not wait for this import

        inputs = to_pil_image(inputs)
    return to_rgb(inputs) if isinstance(inputs, Image.Image) else inputs
