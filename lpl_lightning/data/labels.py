"""The labels of many images, in memory that grows with the positives and not with images × classes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Labels:
    """Image i has the classes ``classes[offsets[i]:offsets[i + 1]]``."""

    classes: Indices
    offsets: Indices
    num_classes: int

    @classmethod
    def single(cls, classes: ArrayLike, num_classes: int) -> "Labels":
        values = np.asarray(classes, dtype=np.int64)
        return cls(values, np.arange(len(values) + 1), num_classes)

    @classmethod
    def multi_hot(cls, matrix: NDArray) -> "Labels":
        offsets = np.concatenate([[0], np.count_nonzero(matrix, axis=1).cumsum()])
        return cls(np.nonzero(matrix)[1], offsets, matrix.shape[1])

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> Indices:
        """Labels per image."""
        return np.diff(self.offsets)

    @cached_property
    def counts(self) -> Indices:
        """Images per class."""
        return np.bincount(self.classes, minlength=self.num_classes)

    @cached_property
    def members(self) -> list[Indices]:
        """Each class's images, ascending."""
        return np.split(self._owners()[np.argsort(self.classes, kind="stable")], self.counts.cumsum()[:-1])

    def of(self, image: int) -> Indices:
        return self.classes[self.offsets[image] : self.offsets[image + 1]]

    def take(self, images: Indices) -> "Labels":
        sizes = self.sizes[images]
        offsets = np.concatenate([[0], sizes.cumsum()])
        positions = np.repeat(self.offsets[images] - offsets[:-1], sizes) + np.arange(offsets[-1])
        return Labels(self.classes[positions], offsets, self.num_classes)

    def target(self, multilabel: bool) -> torch.Tensor:
        """Return float 0/1 rows (N, C), or class indices (N,)."""
        if not multilabel:
            return torch.tensor(self.classes)
        matrix = np.zeros((len(self), self.num_classes), dtype=np.float32)
        matrix[self._owners(), self.classes] = 1
        return torch.from_numpy(matrix)

    def _owners(self) -> Indices:
        return np.repeat(np.arange(len(self)), self.sizes)
