"""Loading a split's images a batch at a time, and the DataLoaders around that."""

import multiprocessing
import os
import random
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from lightning_utilities import apply_to_collection
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from lpl_lightning.data.catalog import Labels, Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.sampling import Draw, ShardedBatches, scramble
from lpl_lightning.data.transforms import DRAWS_PER_IMAGE, Transform

_MOST_BYTES_IN_MEMORY = 4 * 2**30
_BITS_PER_DRAW = 20


class Batches(Dataset):
    """Maps a :class:`Draw` to (inputs, target), and an index to one such sample. Images come as uint8 (3, H, W)."""

    def __init__(self, split: Split, transform: Transform | None, *, multilabel: bool, preload: bool = True) -> None:
        self.split = split
        self.transform = transform
        self.multilabel = multilabel
        self.pixels = self._load_all() if preload else None

    def __len__(self) -> int:
        return len(self.split)

    def __getitem__(self, draw: Draw | int) -> tuple[Any, Tensor]:
        if not isinstance(draw, Draw):
            target = self.split.labels.take(np.array([draw])).target(self.multilabel)
            return self._load(draw, training=False), target[0]
        target = self.split.labels.take(draw.images).target(self.multilabel)
        if self.pixels is not None and self.is_ready(training=draw.seeds is not None):
            return self.pixels[draw.images], target
        with isolate_rng(include_cuda=False):
            return self._load_batch(draw), target

    def is_ready(self, *, training: bool) -> bool:
        """Whether a batch is a mere look-up, with nothing to decode or to augment image by image."""
        if self.pixels is None or self.transform is None:
            return False
        return not (training and self.transform.per_image)

    def _load_batch(self, draw: Draw) -> Any:
        if not len(draw.images):
            one_sample = default_collate([self._load(0, training=False)])
            return apply_to_collection(one_sample, Tensor, lambda tensor: tensor[:0])
        if draw.seeds is None:
            return default_collate([self._load(image, training=False) for image in draw.images])
        samples = []
        for image, seed in zip(draw.images, draw.seeds.tolist(), strict=True):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed % 2**32)
            samples.append(self._load(image, training=True))
        return default_collate(samples)

    def _load(self, image: int, *, training: bool) -> Any:
        if self.pixels is not None:
            raw = to_pil_image(self.pixels[image])
        else:  # twice the input size leaves detail for cropping
            raw = raw_image(self.split, image, None if self.transform is None else 2 * self.transform.size)
        if self.transform is None or not isinstance(raw, Image.Image):
            return raw
        resized = self.transform.augment(raw) if training else self.transform.resize(raw)
        return pil_to_tensor(resized)

    def _load_all(self) -> Tensor | None:
        split = self.split
        transform = self.transform
        if transform is None or not transform.in_memory or split.has_dataset:  # a Dataset may augment
            return None
        shape = (transform.size, transform.size, 3)
        if len(split) * np.prod(shape) > _MOST_BYTES_IN_MEMORY:
            return None
        if not split.has_files and split.store.shape[1:] == shape:
            pixels = split.store[split.index]
        else:
            pixels = np.empty((len(split), *shape), dtype=np.uint8)
            for image in range(len(split)):
                pixels[image] = transform.resize(raw_image(split, image, 2 * transform.size))
        return torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous()


class Features(NamedTuple):
    """What stands in a batch in place of images that have been through the network already."""

    values: Tensor


class FeatureBatches(Dataset):
    """Like :class:`Batches`, for features: a row for each image."""

    def __init__(self, features: Tensor, labels: Labels, *, multilabel: bool) -> None:
        self.features = features
        self.labels = labels
        self.multilabel = multilabel

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, draw: Draw) -> tuple[Features, Tensor]:
        return Features(self.features[draw.images]), self.labels.take(draw.images).target(self.multilabel)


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
