"""A folder's features, which can be used while they are still being computed."""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.progress import progress

_FIRST_CHUNK = 128
_SECONDS_IF_CACHED = 0.01  # for one image


class FolderFeatures:
    """One thread calls :meth:`fill` while others read.

    Attributes:
        names: The images to embed.
        images: Those that have features so far. The list only grows.
        unreadable: Why each of the other files that were tried has none.
    """

    def __init__(self, folder: ImageFolder, names: list[str], embedder: ImageEmbedder) -> None:
        self.folder = folder
        self.names = names
        self.embedder = embedder
        self.images: list[str] = []
        self.unreadable: dict[str, str] = {}
        self._values = torch.zeros(0, 0)

    def first(self, count: int) -> Tensor:
        """Return the features of the first ``count`` of :attr:`images`."""
        return self._values[:count]

    def order(self, labelled: Collection[str]) -> list[str]:
        """Return the labelled images and then the others, shuffled, so that any beginning is a fair sample."""
        shuffled = [self.names[place] for place in np.random.RandomState(0).permutation(len(self.names))]
        return sorted(shuffled, key=lambda name: name not in labelled)

    def load(self) -> None:
        """Load the network, and let it see which intensities the folder's images have."""
        self.embedder.fit([self.folder.path(name) for name in self.names])

    def fill(self, labelled: Collection[str]) -> None:
        waiting = self.order(labelled)
        size = _FIRST_CHUNK
        with _without_notices(), progress("Embedding", len(waiting), "images") as bar:
            while waiting:
                chunk, waiting = waiting[:size], waiting[size:]
                started = time.monotonic()
                self._add(chunk)
                bar.advance(len(chunk))
                # Each chunk reads through the cache's files, so cached images are taken in few large ones.
                was_cached = time.monotonic() - started < _SECONDS_IF_CACHED * len(chunk)
                size = 4 * size if was_cached else _FIRST_CHUNK

    def _add(self, chunk: list[str]) -> None:
        try:
            values = self.embedder.transform([self.folder.path(name) for name in chunk])
        except UnreadableImageError as error:
            if len(chunk) == 1:
                self.unreadable[chunk[0]] = error.reason
                return
            self._add(chunk[: len(chunk) // 2])
            self._add(chunk[len(chunk) // 2 :])
            return
        if not self.images:
            self._values = torch.zeros(len(self.names), values.shape[1])
        self._values[len(self.images) : len(self.images) + len(chunk)] = torch.from_numpy(values)
        self.images += chunk


@contextmanager
def _without_notices() -> Iterator[None]:
    """The embedder would announce every chunk."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
