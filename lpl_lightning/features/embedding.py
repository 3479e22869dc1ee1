"""Sending each image that the cache lacks through the frozen network, once."""

import copy
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms.v2.functional import pil_to_tensor

from lpl_lightning.data.catalog import Indices, Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.loaders import Batches, FeatureBatches
from lpl_lightning.data.transforms import Transform
from lpl_lightning.features.cache import FeatureCache, image_key, image_keys, pipeline_key
from lpl_lightning.features.runtimes import FLOAT, TORCH, Conversion, Encoder, describe_runtime, wanted_runtime
from lpl_lightning.networks import Backbone, JoinedBackbones, TransformersBackbone
from lpl_lightning.networks.frozen import FrozenNetwork
from lpl_lightning.utilities import distributed
from lpl_lightning.utilities.messages import LPLError, inform
from lpl_lightning.utilities.progress import Progress, progress

_IMAGES_PER_FILE = 128  # what a kill can lose
_BATCH_SIZE = 32
_FEWEST_DECODING_THREADS = 8
_SAMPLE_SIZE = 8
_IMAGES_PER_BLOCK = 2048


class _Table:
    """A split's features as they arrive. Images with the same content share a key."""

    def __init__(self, keys: list[str], tile: int, suffix: str) -> None:
        self.tile = tile
        self.suffix = suffix  # it tells a tile's key from that of its whole image
        self.images_of: dict[str, list[int]] = defaultdict(list)
        for image, key in enumerate(keys):
            self.images_of[key + suffix].append(image)
        self.keys = list(self.images_of)
        self.missing = set(self.keys)
        self.features = np.zeros((len(keys), 0), dtype=np.float32)

    def lacking(self, keys: Sequence[str]) -> list[str]:
        return [key for key in keys if key in self.missing]

    def put(self, rows: Iterable[tuple[str, np.ndarray]]) -> None:
        for key, row in rows:
            if not self.features.shape[1]:
                self.features = np.zeros((len(self.features), len(row)), dtype=np.float32)
            self.features[self.images_of[key]] = row
            self.missing.discard(key)

    def row(self, key: str) -> np.ndarray:
        return self.features[self.images_of[key][0]]


class Embedder:
    """Gives the features of whole splits. In a distributed run every process must make the same calls.

    Args:
        network: Gives the features.
        transform: Its evaluation transform, or None for inputs that are not images.
        cache: The folder that holds the caches of all networks.
        device: Where to compute.
        dtype: The type to compute in.
        must_store: Whether a cache that cannot be written to is an error, and not just a warning.
        show_progress: Show a bar with the time left.

    Attributes:
        runtime: What computes the features. It is chosen at the first call, and stays.
    """

    def __init__(
        self,
        network: nn.Module,
        transform: Transform | None,
        cache: Path,
        *,
        device: torch.device,
        dtype: torch.dtype,
        must_store: bool = True,
        show_progress: bool = True,
    ) -> None:
        self.network = network
        self.transform = transform
        self.folder = cache
        self.device = device
        self.dtype = dtype
        self.must_store = must_store
        self.show_progress = show_progress
        self.runtime = ""
        self._core_seconds = 0.0
        # Our own backbone's choice of features does not change what is converted and cached for it.
        self._backbone = network if type(network) is TransformersBackbone else None
        self._source = network if self._backbone is None else _with_both_blocks(self._backbone)

    def __call__(self, split: Split, name: str) -> Tensor:
        """Return float32 features (N, D) on the CPU."""
        return self._embed(split, name, image_keys(split)) if len(split) else torch.zeros(0, 0)

    def seconds_per_image(self, split: Split) -> float:
        """Return the network's time for an image or a tile on this device, without decoding, whatever is cached.

        A converted network's was measured in its trial, and so is the same in every run.
        """
        if not self.runtime:
            self._choose_runtime(split, image_keys(split))
        if self._core_seconds:
            return self._core_seconds / torch.get_num_threads()
        inputs = self._sample(split)
        self._encoder(inputs)  # the first call also prepares the kernels
        start = time.perf_counter()
        self._encoder(inputs)
        return (time.perf_counter() - start) / len(inputs)

    def _embed(self, split: Split, name: str, keys: list[str]) -> Tensor:
        if self._has_members(split):
            return JoinedBackbones.join([member._embed(split, name, keys) for member in self._members])
        if not self.runtime:
            self._choose_runtime(split, keys)
        backbone = self._backbone
        if backbone is None:
            return self._fill(_Table(keys, 0, ""), split, name)
        width = backbone.tile_width(backbone.middle_block)
        if backbone.grid == [1, 1]:
            return self._fill(_Table(keys, 0, ""), split, name)[:, :width].contiguous()
        tables = [_Table(keys, tile, f"{backbone.grid}{tile}") for tile in backbone.tiles]
        return torch.cat([self._fill(each, split, f"{name} (tile {each.tile + 1})")[:, :width] for each in tables], 1)

    def _fill(self, table: _Table, split: Split, name: str) -> Tensor:
        table.put(self.cache.read(table.keys))
        lacked_anywhere = set().union(*distributed.gather_objects(table.missing))
        if lacked_anywhere:
            amount = f"{len(lacked_anywhere):,} of {len(split):,} {name} images"
            inform(f"Embedding {amount} with {describe_runtime(self.runtime, self.dtype)}, into {self.cache.folder}")
            self._embed_own_share(split, table, name, lacked_anywhere)
        else:
            inform(f"The features of the {len(split):,} {name} images are in the cache.")
        return torch.from_numpy(table.features)

    def _embed_own_share(self, split: Split, table: _Table, name: str, lacked_anywhere: set[str]) -> None:
        # Chunks depend on the data alone, so that another run over the same images claims the same ones.
        chunks = [table.keys[start : start + _IMAGES_PER_FILE] for start in range(0, len(table.keys), _IMAGES_PER_FILE)]
        needed = [number for number, chunk in enumerate(chunks) if not lacked_anywhere.isdisjoint(chunk)]
        own = needed[distributed.rank() :: distributed.world_size()]
        total = sum(len(table.lacking(chunks[number])) for number in own)
        with progress(f"Embedding {name}", total, "images", show=self.show_progress) as bar:
            for wait in (False, True):  # first what no other run is working on
                for number in own:
                    if table.lacking(chunks[number]):
                        self._fill_chunk(split, table, number, chunks[number], bar, wait=wait)
        if distributed.world_size() > 1:  # the processes need not see the same disk
            share = {key: table.row(key) for number in own for key in chunks[number] if key in lacked_anywhere}
            for rows in distributed.gather_objects(share):
                table.put(rows.items())

    def _fill_chunk(
        self, split: Split, table: _Table, number: int, chunk: list[str], bar: Progress, *, wait: bool
    ) -> None:
        with self.cache.claim(number, wait=wait) as claimed:
            if not claimed:
                return
            lacked = table.lacking(chunk)
            self.cache.refresh()
            table.put(self.cache.read(lacked))
            keys = table.lacking(chunk)
            bar.advance(len(lacked) - len(keys))
            if not keys:
                return
            images = [table.images_of[key][0] for key in keys]
            threads = max(_FEWEST_DECODING_THREADS, torch.get_num_threads()) if split.has_files else 1
            with ThreadPoolExecutor(threads) as pool:
                features = self._compute(split, images, table.tile, pool, bar)
                # A file may have been edited since it got its key, and a Dataset may give another view each time.
                keys_now = list(pool.map(partial(image_key, split), images))
            table.put(zip(keys, features, strict=True))
            unchanged = [at for at, key in enumerate(keys) if keys_now[at] + table.suffix == key]
            if unchanged:
                self.cache.write([keys[at] for at in unchanged], features[unchanged])

    def _compute(
        self, split: Split, images: list[int], tile: int, pool: ThreadPoolExecutor, bar: Progress
    ) -> np.ndarray:
        loaded = pool.map(partial(self._load, split), images)  # they are decoded while the network works
        batch_size = max(_BATCH_SIZE, 4 * torch.get_num_threads()) if self.runtime != TORCH else _BATCH_SIZE
        parts = []
        while batch := list(islice(loaded, batch_size)):
            parts.append(self._encoder(self._as_input(batch, tile)))
            bar.advance(len(batch))
        features = torch.cat(parts)
        if features.ndim != 2:
            raise LPLError(f"The network must give features of shape (batch, width), not {tuple(features.shape)}.")
        not_finite = (~features.isfinite()).any(1).nonzero()
        if len(not_finite):
            first = split.name(images[int(not_finite[0])])
            raise LPLError(f"The features of image {first} are not finite. Try --trainer.precision 32-true.")
        return features.numpy()

    def _load(self, split: Split, image: int) -> Tensor:
        if self.transform is None:
            return torch.as_tensor(raw_image(split, image))
        raw = raw_image(split, image, 2 * self.transform.size)  # a large JPEG is decoded at a fraction of its size
        return pil_to_tensor(self.transform.resize(raw)) if isinstance(raw, Image.Image) else torch.as_tensor(raw)

    def _as_input(self, loaded: list[Tensor], tile: int = 0) -> Tensor:
        inputs = torch.stack(loaded).to(self.device)
        if self.transform is not None and inputs.dtype == torch.uint8:
            inputs = self.transform.finish(inputs)
        return inputs if self._backbone is None else self._backbone.tile_of(inputs, tile)

    def _sample(self, split: Split) -> Tensor:
        """Return a few images from all over the split, as network input."""
        images = np.linspace(0, len(split) - 1, min(len(split), _SAMPLE_SIZE)).astype(int)
        return self._as_input([self._load(split, image) for image in images])

    def _choose_runtime(self, split: Split, keys: list[str]) -> None:
        key = pipeline_key(self._source, self.transform, self.dtype)
        runtime = wanted_runtime(self.network, self.device, self.dtype) if self._reads_images(split) else TORCH
        if runtime == FLOAT and _holds_most(FeatureCache(self.folder / key, must_store=False), keys):
            runtime = TORCH  # finishing with torch costs less than starting again
        if runtime != TORCH:
            folder = self.folder / "converted" / key
            self._conversion = Conversion(self._source, runtime, self.dtype, folder, partial(self._sample, split))
            verdict = self._conversion.verdict()
            runtime = verdict.runtime
            self._core_seconds = verdict.core_seconds
        self.cache = FeatureCache(
            self.folder / (key if runtime == TORCH else f"{key}-{runtime}"), must_store=self.must_store
        )
        self.runtime = runtime

    def _reads_images(self, split: Split) -> bool:
        """Whether the transform makes the network's input. A Dataset may give its own tensors instead."""
        return self.transform is not None and (not split.has_dataset or isinstance(raw_image(split, 0), Image.Image))

    def _has_members(self, split: Split) -> bool:
        return isinstance(self.network, JoinedBackbones) and self._reads_images(split)

    @cached_property
    def _members(self) -> list["Embedder"]:
        """Each member of joined backbones is embedded as it would be alone, and so shares its cache."""
        assert isinstance(self.network, JoinedBackbones) and self.transform is not None
        return [
            Embedder(
                member,
                _renormalised(self.transform, self.network, member),
                self.folder,
                device=self.device,
                dtype=self.dtype,
                must_store=self.must_store,
                show_progress=self.show_progress,
            )
            for member in self.network.members
        ]

    @cached_property
    def _encoder(self) -> Encoder:
        if self.runtime == TORCH:
            return FrozenNetwork(self._source, self.device, self.dtype)
        return self._conversion.encoder(self.runtime)


def _with_both_blocks(backbone: TransformersBackbone) -> TransformersBackbone:
    """Return a twin with the same weights, which gives all features of one tile."""
    twin = copy.copy(backbone)
    twin.use_features(middle_block=True)
    return twin


def _holds_most(cache: FeatureCache, keys: Sequence[str]) -> bool:
    return 2 * sum(key in cache for key in keys) > len(keys)


def _renormalised(transform: Transform, joined: JoinedBackbones, member: Backbone) -> Transform:
    """Return the transform that gives the member what it gets inside the joined backbones."""
    ratio = np.divide(transform.std, joined.input_std)
    own = copy.copy(transform)
    own.mean = tuple((transform.mean + ratio * np.subtract(member.input_mean, joined.input_mean)).tolist())
    own.std = tuple((ratio * member.input_std).tolist())
    return own


class FeatureBlocks:
    """Stands in for a split's features (N, D) while its batches are read in order.

    A block begins with a whole batch, so all processes come to it in the same step, and can share its images out.
    """

    def __init__(self, embed: Embedder, split: Split, name: str, batch_size: int) -> None:
        self._embed = embed
        self._split = split
        self._name = name
        self._size = batch_size * max(1, _IMAGES_PER_BLOCK // batch_size)
        self._last = max(0, len(split) // self._size - 1)  # it takes the remainder too
        self._number: int | None = None
        self._features = torch.zeros(0)

    def __getitem__(self, images: Indices) -> Tensor:
        number = min(int(images[0]) // self._size, self._last) if len(images) else self._number or 0
        start = number * self._size
        if number != self._number:
            end = len(self._split) if number == self._last else start + self._size
            name = f"{self._name} (part {number + 1} of {self._last + 1})" if self._last else self._name
            self._features = self._embed(self._split.take(np.arange(start, end)), name)
            self._number = number
        return self._features[images - start]


def feature_batches(embed: Embedder, images: Batches, name: str, batch_size: int) -> FeatureBatches:
    """Return what a DataModule loads in place of these images."""
    split = images.split
    features: Any = FeatureBlocks(embed, split, name, batch_size) if name == "predict" else embed(split, name)
    return FeatureBatches(features, split.labels, multilabel=images.multilabel)
