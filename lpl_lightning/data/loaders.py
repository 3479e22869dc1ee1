"""Building DataLoaders, and keeping what they load between one loader and the next."""

import multiprocessing
import os
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader

from lpl_lightning import distributed
from lpl_lightning.data.batches import Batches, FeatureBatches
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.sampling import Sampling, ShardedBatches, scramble
from lpl_lightning.data.transforms import DRAWS_PER_IMAGE, Transform
from lpl_lightning.errors import LPLError

_BITS_PER_DRAW = 20


class LoadedSplits:
    """Each split's :class:`Batches`, which may hold all its pixels."""

    def __init__(self, *, multilabel: bool) -> None:
        self.multilabel = multilabel
        self._images: dict[str, tuple[Split, Batches]] = {}

    def images(self, name: str, split: Split, transform: Transform | None) -> Batches:
        """Return the split's images. They are loaded again only if the split or the transform is another."""
        if name in self._images:
            loaded_split, batches = self._images[name]
            if loaded_split is split and batches.transform is transform:
                return batches
        labelled = replace(split, labels=_labels(name, split))
        batches = Batches(labelled, transform, multilabel=self.multilabel, preload=name != "predict")  # it is read once
        self._images[name] = (split, batches)
        return batches


def _labels(name: str, split: Split) -> Labels:
    """Images to predict on may have any labels or none, so they get a placeholder."""
    if name == "predict":
        return Labels.single(np.zeros(len(split)), 1)
    return split.labels


def make_sampler(
    labels: Labels, batch_size: int, sampling: Sampling | None = None, *, drop_last: bool = False, seed: int = 0
) -> ShardedBatches:
    """Return this process's part of each batch. Without ``sampling``, the images come in order, for evaluation."""
    rank = distributed.rank()
    world_size = distributed.world_size()
    if batch_size < world_size:
        raise LPLError(f"batch_size {batch_size} is for all {world_size} devices together. Raise it.")
    return ShardedBatches(
        labels, batch_size, sampling=sampling, drop_last=drop_last, seed=seed, rank=rank, world_size=world_size
    )


def make_loader(
    dataset: Batches | FeatureBatches, sampler: ShardedBatches, *, num_workers: int, device: torch.device
) -> DataLoader:
    """Return a loader for ``device``, with workers only where there is work for them."""
    num_workers = min(num_workers, os.cpu_count() or 1)
    persistent = False
    if isinstance(dataset, FeatureBatches) or dataset.is_ready(training=sampler.sampling is not None):
        num_workers = 0
    elif num_workers:
        # Every draw brings its own seeds, so our workers hold no state. A user's Dataset may be changed between
        # epochs, which only new workers see: it gets them where they start at once.
        persistent = not (dataset.split.has_dataset and _workers_are_forked())
    return DataLoader(
        dataset,
        batch_size=None,
        sampler=sampler,
        num_workers=num_workers,
        persistent_workers=persistent,
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),  # or the loader would draw from the global one
    )


def _workers_are_forked() -> bool:
    default = multiprocessing.get_all_start_methods()[0]
    return (multiprocessing.get_start_method(allow_none=True) or default) == "fork"


def augmentation_draws(seeds: NDArray[np.uint64], device: torch.device) -> Tensor:
    """Return uniform numbers (B, 8) on ``device`` for the images with these seeds. A CUDA device is not waited for."""
    bits = scramble(seeds[:, None], np.arange(DRAWS_PER_IMAGE)) >> np.uint64(64 - _BITS_PER_DRAW)
    draws = torch.from_numpy(bits.astype(np.float32) / 2**_BITS_PER_DRAW)
    if device.type == "cuda":
        return draws.pin_memory().to(device, non_blocking=True)
    return draws.to(device)  # as Lightning moves the batch itself: on Apple GPUs a non-blocking copy is unsafe
