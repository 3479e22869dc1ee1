"""What a model said of each image: collecting it over a pass, and from all processes."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from lpl_lightning import distributed
from lpl_lightning.data.sampling import ShardedBatches
from lpl_lightning.metrics.f1 import Thresholds, threshold_logits


@dataclass(frozen=True)
class Outcomes:
    """One row per image.

    Attributes:
        images: The positions in the split.
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        said: The predicted classes (N,), or for labels the logits (N, C).
        confidence: The predicted class's probability. For labels it is zero.
        given: Which labels are predicted (N, C). :meth:`decided` adds it, once all rows are together.
    """

    images: Tensor
    target: Tensor
    said: Tensor
    confidence: Tensor
    given: Tensor | None = None

    @classmethod
    def of(cls, images: Tensor, logits: Tensor, target: Tensor) -> "Outcomes":
        logits = logits.detach().float()
        if target.ndim == 2:
            return cls(images, target.to(torch.int8), logits, logits.new_zeros(len(logits)))
        highest, predicted = logits.max(1)
        return cls(images, target, predicted, (highest - logits.logsumexp(1)).exp())

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        """Return the parts as one, on the CPU."""
        columns = zip(*(part.columns() for part in parts), strict=True)
        return cls(*(torch.cat(column).cpu() for column in columns))

    @property
    def multilabel(self) -> bool:
        return self.target.ndim == 2

    def decided(self, thresholds: Thresholds) -> "Outcomes":
        if not self.multilabel or self.given is not None:
            return self
        return replace(self, given=self.said >= threshold_logits(thresholds, self.said.shape[1]))

    def columns(self) -> tuple[Tensor, ...]:
        return self.images, self.target, self.said, self.confidence

    def take(self, rows: Tensor) -> "Outcomes":
        return Outcomes(*(column[rows] for column in self.columns()))


class PassCollector:
    """Collects one process's part of one pass over a loader."""

    def __init__(self, loader: Any) -> None:
        sampler = getattr(loader, "sampler", None)
        self._parts: list[Outcomes] = []
        self._seen = 0
        self._own_images: Tensor | None = None
        self._unpadded_size: int | None = None
        self.labels = None
        if isinstance(sampler, ShardedBatches):
            if sampler.sampling is None:
                self._own_images = torch.cat([torch.from_numpy(draw.images) for draw in sampler])
                self.labels = sampler.labels
        elif isinstance(sampler, DistributedSampler):
            self._unpadded_size = len(sampler.dataset)  # type: ignore[arg-type]

    def add(self, logits: Tensor, target: Tensor) -> None:
        start = self._seen
        self._seen += len(target)
        if self._own_images is not None and self._seen <= len(self._own_images):
            images = self._own_images[start : self._seen]
        else:  # a DistributedSampler deals the images out like cards
            self.labels = None
            images = torch.arange(start, self._seen) * distributed.world_size() + distributed.rank()
        self._parts.append(Outcomes.of(images, logits, target))

    def leave_device(self) -> None:
        if self._parts:
            self._parts = [Outcomes.joined(self._parts)]

    def gather(self) -> Outcomes | None:
        """Return all processes' outcomes in the loader's order, each image once. Every process must call it."""
        self.leave_device()
        parts = []
        for own_parts in distributed.gather_objects(self._parts):
            parts += own_parts
        if not parts:
            return None
        outcomes = Outcomes.joined(parts)
        rows = outcomes.images.argsort()
        if self._unpadded_size is not None:
            rows = rows[outcomes.images[rows] < self._unpadded_size]
        return outcomes.take(rows)
