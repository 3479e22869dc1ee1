"""Embedding a long split a block at a time, so that predicting on it takes constant memory."""

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.labels import Indices
from lpl_lightning.features.embedding import Embedder

_IMAGES_PER_BLOCK = 2048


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
