"""Sending each image that the cache lacks through the frozen network, once."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms.v2.functional import pil_to_tensor

from lpl_lightning import distributed
from lpl_lightning.data.batches import raw_image
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.transforms import Transform
from lpl_lightning.errors import LPLError
from lpl_lightning.features.cache import FeatureCache
from lpl_lightning.features.keys import image_key, image_keys, pipeline_key
from lpl_lightning.networks.frozen import FrozenNetwork
from lpl_lightning.progress import Progress, progress

_IMAGES_PER_FILE = 128  # what a kill can lose
_BATCH_SIZE = 32
_DECODING_THREADS = 8


class _Table:
    """A split's features as they arrive. Images with the same content share a key."""

    def __init__(self, keys: list[str]) -> None:
        self.size = len(keys)
        self.images_of: dict[str, list[int]] = defaultdict(list)
        for image, key in enumerate(keys):
            self.images_of[key].append(image)
        self.keys = list(self.images_of)
        self.missing = set(self.keys)
        self.features = np.zeros((self.size, 0), dtype=np.float32)

    def lacking(self, keys: Sequence[str]) -> list[str]:
        return [key for key in keys if key in self.missing]

    def put(self, key: str, row: np.ndarray) -> None:
        if not self.features.shape[1]:
            self.features = np.zeros((self.size, len(row)), dtype=np.float32)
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
        passes: How many images this process has sent through the network.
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
        self.cache = FeatureCache(cache / pipeline_key(network, transform, dtype), must_store=must_store)
        self.device = device
        self.dtype = dtype
        self.show_progress = show_progress
        self.passes = 0

    def __call__(self, split: Split, name: str) -> Tensor:
        """Return float32 features (N, D) on the CPU."""
        table = _Table(image_keys(split))
        self._read(table, table.keys)
        self._report_damage()
        lacked_anywhere = set().union(*distributed.gather_objects(table.missing))
        if not lacked_anywhere:
            rank_zero_info(f"The features of the {len(split):,} {name} images are in the cache.")
            return torch.from_numpy(table.features)
        rank_zero_info(f"Embedding {len(lacked_anywhere):,} of {len(split):,} {name} images into {self.cache.folder}")
        self._embed_own_share(split, table, name, lacked_anywhere)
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
                for key, row in rows.items():
                    table.put(key, row)

    def _fill_chunk(
        self, split: Split, table: _Table, number: int, chunk: list[str], bar: Progress, *, wait: bool
    ) -> None:
        with self.cache.claim(number, wait=wait) as claimed:
            if not claimed:
                return
            lacked = table.lacking(chunk)
            self.cache.refresh()
            self._read(table, lacked)
            keys = table.lacking(chunk)
            bar.advance(len(lacked) - len(keys))
            if not keys:
                return
            images = [table.images_of[key][0] for key in keys]
            features = self._compute(split, images, bar)
            for key, row in zip(keys, features, strict=True):
                table.put(key, row)
            # A file may have been edited since it got its key, and a Dataset may give another view each time.
            unchanged = [at for at, key in enumerate(keys) if image_key(split, images[at]) == key]
            if unchanged:
                self.cache.write([keys[at] for at in unchanged], features[unchanged])

    def _compute(self, split: Split, images: list[int], bar: Progress) -> np.ndarray:
        parts = []
        with ThreadPoolExecutor(_DECODING_THREADS if split.has_files else 1) as pool:
            loaded = pool.map(partial(self._load, split), images)
            for start in range(0, len(images), _BATCH_SIZE):
                inputs = torch.stack([next(loaded) for _ in images[start : start + _BATCH_SIZE]]).to(self.device)
                if self.transform is not None and inputs.dtype == torch.uint8:
                    inputs = self.transform.finish(inputs)
                parts.append(self._frozen(inputs))
                bar.advance(len(inputs))
        self.passes += len(images)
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

    def _read(self, table: _Table, keys: Sequence[str]) -> None:
        for key, row in self.cache.read(keys):
            table.put(key, row)

    def _report_damage(self) -> None:
        if self.cache.damaged:
            rank_zero_warn(f"{self.cache.damaged} file(s) in {self.cache.folder} were damaged, and are made anew.")
            self.cache.damaged = 0

    @cached_property
    def _frozen(self) -> FrozenNetwork:
        return FrozenNetwork(self.network, self.device, self.dtype)
