"""Getting labels out of a torch Dataset, or a batch, that someone else wrote."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, SubsetRandomSampler, TensorDataset

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.limits import check_classes
from lpl_lightning.data.readers.idx import checked_labels
from lpl_lightning.errors import LPLError, listing

_INPUT_KEYS = ("image", "images", "img", "input", "inputs", "pixel_values", "x")
_TARGET_KEYS = ("target", "targets", "label", "labels", "y")


def _pick(item: Any, keys: Sequence[str], position: int, cure: str) -> Any:
    if isinstance(item, Mapping):
        if (key := next((key for key in keys if key in item), None)) is None:
            raise LPLError(f"The batch has the keys {listing(map(repr, item))}, but not {' or '.join(keys)}. {cure}")
        return item[key]
    if isinstance(item, tuple | list) and -len(item) <= position < len(item):
        return item[position]
    raise LPLError(f"Expected (inputs, target) or a dict, not this {type(item).__name__}. {cure}")


def inputs_of(item: Any) -> Any:
    """Return the inputs of a sample or batch: its first entry, that under a usual key, or else the thing itself."""
    return _pick(item, _INPUT_KEYS, 0, "Rename the key.") if isinstance(item, Mapping | tuple | list) else item


def target_of(item: Any, key: str | int | None = None) -> Any:
    """Return the target of a sample or batch: the entry ``key``, else the second one or that under a usual key."""
    keys = _TARGET_KEYS if key is None else [str(key)]
    return _pick(item, keys, key if isinstance(key, int) else 1, "The callback's target_key= says where the target is.")


def _stored_targets(dataset: Any) -> np.ndarray | None:
    """Return the targets if the data set keeps them in a usual place, which saves loading every image."""
    kind = type(dataset)
    if kind is Subset:
        targets = _stored_targets(dataset.dataset)
        return None if targets is None else targets[np.asarray(dataset.indices, dtype=np.int64)]
    if kind is ConcatDataset:
        parts = [part for member in dataset.datasets if (part := _stored_targets(member)) is not None]
        return np.concatenate(parts) if len(parts) == len(dataset.datasets) else None
    if kind is TensorDataset and len(dataset.tensors) > 1:
        return _as_array(dataset.tensors[1])
    for name in ("targets", "labels") if getattr(dataset, "target_transform", None) is None else ():
        stored = getattr(dataset, name, None)
        if isinstance(stored, list | tuple | np.ndarray | torch.Tensor) and len(stored) == len(dataset):
            try:
                return _as_array(stored)
            except LPLError:
                continue
    return None


def _as_array(targets: Any) -> np.ndarray:
    try:
        if isinstance(targets, torch.Tensor):
            targets = targets.detach().cpu()
            return (targets.float() if targets.is_floating_point() else targets).numpy()
        array = np.asarray(targets)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise LPLError("A Dataset's targets must be class indices, or 0/1 vectors of one length.")
    return array


def read_targets(dataset: Any, target: Callable[[Any], Any] = target_of) -> np.ndarray:
    """Return all targets, (N,) or (N, C), and leave every random generator as it was."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise LPLError("The classes of an iterable data set cannot be counted without using it up. Pass class_counts=.")
    if not len(dataset):
        raise LPLError("The Dataset is empty.")
    with isolate_rng():
        stored = _stored_targets(dataset)
        probes = np.linspace(0, len(dataset) - 1, 8).astype(int).tolist()
        # __getitem__ may remap what is stored, so a few samples have to agree with it.
        if stored is not None and all(np.array_equal(stored[at], _as_array(target(dataset[at]))) for at in probes):
            return stored
        return _as_array([_as_array(target(dataset[at])) for at in range(len(dataset))])


def loader_targets(loader: Any, key: str | int | None = None) -> np.ndarray:
    """Return the targets of the samples that a DataLoader draws from, without iterating over it."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        raise LPLError("Classes can only be counted in one DataLoader that forms its own batches. Pass class_counts=.")
    dataset = loader.dataset
    if isinstance(loader.sampler, SubsetRandomSampler):
        dataset = Subset(dataset, loader.sampler.indices)
    return read_targets(dataset, lambda item: target_of(loader.collate_fn([item]), key)[0])


def labels_from(targets: np.ndarray, num_classes: int | None, origin: str) -> tuple[Task, Labels]:
    """Validate targets. Without ``num_classes`` the highest class index is taken to be the last."""
    if targets.ndim == 2 and np.isin(targets, (0, 1)).all():
        if num_classes not in (None, targets.shape[1]):
            raise LPLError(f"{origin} has targets of length {targets.shape[1]}, but there are {num_classes} classes.")
        return "multi_label", Labels.multi_hot(targets)
    if targets.ndim != 1 or (targets % 1 != 0).any():
        raise LPLError(f"{origin} must have class indices or 0/1 vectors as targets. Soft targets are not supported.")
    num_classes = num_classes or max(1, int(targets.max()) + 1)
    check_classes(num_classes, origin)
    return "single_label", checked_labels(targets, num_classes, origin)


def class_names_of(dataset: Any) -> list[str] | None:
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    remapped = getattr(dataset, "target_transform", None) is not None
    return [str(name) for name in names] if isinstance(names, list | tuple) and not remapped else None


def catalog_of(datasets: Mapping[str, Any], class_names: list[str] | None = None) -> Catalog:
    """Read Datasets by split. The first gives the classes unless they are known; the others are matched by name."""
    tasks, splits = set(), {}
    for split, dataset in datasets.items():
        own = class_names_of(dataset) or class_names
        task, labels = labels_from(read_targets(dataset), len(own) if own else None, f"{split}_dataset")
        own = own or [str(index) for index in range(labels.num_classes)]
        class_names = class_names or own
        splits[split] = Split.whole(dataset, labels, f"{split}_dataset").renamed(own, class_names)
        tasks.add(task)
    if len(tasks) > 1:
        raise LPLError("The Datasets mix class indices and 0/1 vectors as targets. Use one kind.")
    return Catalog("torch Dataset", tasks.pop(), class_names or [], splits)
