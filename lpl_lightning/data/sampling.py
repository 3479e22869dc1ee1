"""The order of an epoch, as a function of seed and epoch alone, and its division among processes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.utils.data import DistributedSampler

from lpl_lightning.data.catalog import Indices, Labels
from lpl_lightning.utilities import distributed
from lpl_lightning.utilities.messages import check_range
from lpl_lightning.utilities.parts import Part


def scramble(*keys: ArrayLike) -> NDArray[np.uint64]:
    """Hash integers or arrays of them (SplitMix64): random numbers that any process can compute in any order."""
    state = np.zeros(1, dtype=np.uint64)
    for key in keys:
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return state


def _cycled(size: int, positions: Indices, *keys: int) -> Indices:
    """Read ``positions`` from an endless sequence of ``range(size)``, shuffled anew for every cycle."""
    cycles, cycle = np.unique(positions // size, return_inverse=True)
    shuffles = np.argsort(scramble(*keys, cycles[:, None], np.arange(size)), axis=1)
    return shuffles[cycle, positions % size]


class Sampling(Part):
    """Decides which training images an epoch has, and in what order. This base shuffles them all."""

    @staticmethod
    def prior_factor(counts: Tensor, **_: object) -> Tensor | float:
        return 1.0

    def epoch_size(self, labels: Labels) -> int:
        return len(labels)

    def order(self, labels: Labels, seed: int, epoch: int) -> Indices:
        return np.argsort(scramble(seed, epoch, np.arange(len(labels))))


class SquareRootSampling(Sampling):
    """Draw each class in proportion to the root of its count (Mahajan et al., 2018), in epochs as long as the data set.

    Each image comes as often as its share says, rounded up or down at random. One with several labels goes by the
    rarest, and those without any count as a class.
    """

    @staticmethod
    def prior_factor(counts: Tensor, **_: object) -> Tensor:
        return counts**-0.5

    def order(self, labels: Labels, seed: int, epoch: int) -> Indices:
        shuffled = super().order(labels, seed, epoch)
        ends = np.cumsum(self._weights(labels)[shuffled])
        start = np.random.default_rng([seed, epoch]).random()
        points = (start + np.arange(len(labels))) * ends[-1] / len(labels)
        drawn = shuffled[np.searchsorted(ends[:-1], points, side="right")]
        return drawn[np.argsort(scramble(seed, epoch, 3, np.arange(len(drawn))))]

    def _weights(self, labels: Labels) -> NDArray[np.float64]:
        unlabelled = labels.sizes == 0
        counts = np.where(unlabelled, unlabelled.sum(), len(labels))
        np.minimum.at(counts, labels.owners, labels.counts[labels.classes])
        return counts**-0.5


class ClassBalancedSampling(Sampling):
    """Draw every class equally often, in epochs as long as the data set.

    Classes are visited in shuffled cycles, and each has its own shuffled cycle of images. All carry on across epochs.
    Images without a label belong to no class: they keep their share of the data, spread evenly among the others.
    """

    per_visit = 1

    @staticmethod
    def prior_factor(counts: Tensor, **_: object) -> Tensor:
        return 1 / counts

    def order(self, labels: Labels, seed: int, epoch: int) -> Indices:
        size = self.epoch_size(labels)
        positions = np.arange(epoch * size, (epoch + 1) * size)
        unlabelled = np.flatnonzero(labels.sizes == 0)
        # How many of all draws before and up to each position go to unlabelled images, rounded up.
        before = -(-positions * len(unlabelled) // len(labels))
        up_to = -(-(positions + 1) * len(unlabelled) // len(labels))
        by_class = up_to == before

        order = np.empty(size, dtype=np.int64)
        if by_class.any():
            order[by_class] = self._draw_by_class(labels, (positions - before)[by_class], seed)
        if not by_class.all():
            order[~by_class] = unlabelled[_cycled(len(unlabelled), before[~by_class], seed, labels.num_classes, 1)]
        return order

    def _draw_by_class(self, labels: Labels, positions: Indices, seed: int) -> Indices:
        """Return the images at these positions of the endless sequence of visits to the classes."""
        classes = np.flatnonzero(labels.counts)
        visit, within = np.divmod(positions, self.per_visit)
        visited = Labels.single(_cycled(len(classes), visit, seed), len(classes))
        turn = visit // len(classes) * self.per_visit + within
        images = np.empty(len(positions), dtype=np.int64)
        for label, draws in zip(classes.tolist(), visited.members, strict=True):
            members = labels.members[label]
            images[draws] = members[_cycled(len(members), turn[draws], seed, label, 1)]
        return images


class ClassAwareSampling(ClassBalancedSampling):
    """Class-aware sampling as in Wu et al. (2020), with ``⌊max n_c·C/reduction⌋`` draws per epoch.

    Images without a label get their share of the data, out of these draws.

    Args:
        per_visit: Consecutive images from each class visited.
        reduction: Shortens the epoch.
    """

    def __init__(self, *, per_visit: int = 3, reduction: float = 4) -> None:
        check_range("per_visit", per_visit, 1)
        check_range("reduction", reduction, open_low=True)
        self.per_visit = per_visit
        self.reduction = reduction

    @staticmethod
    def prior_factor(counts: Tensor, **_: object) -> Tensor:
        return 1 / counts

    def epoch_size(self, labels: Labels) -> int:
        return max(1, int(labels.counts.max() * labels.num_classes / self.reduction))


class Draw(NamedTuple):
    """One process's part of a batch: the images and, in training, a seed for the augmentation of each."""

    images: Indices
    seeds: NDArray[np.uint64] | None


class ShardedBatches(DistributedSampler):
    """Cuts an epoch into global batches, and each of those into consecutive parts, one per process.

    Nothing is padded, and all processes take the same number of steps: where a batch is too small, some parts are
    empty. Being a ``DistributedSampler`` keeps Lightning from replacing or wrapping it.
    """

    def __init__(
        self,
        labels: Labels,
        batch_size: int,
        *,
        sampling: Sampling | None = None,
        drop_last: bool = False,
        seed: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        rank = distributed.rank() if rank is None else rank
        world_size = world_size or distributed.world_size()
        super().__init__(labels, world_size, rank, shuffle=False, seed=seed)  # type: ignore[arg-type]
        self.labels = labels
        self.batch_size = batch_size
        self.sampling = sampling
        self.size = sampling.epoch_size(labels) if sampling else len(labels)
        if drop_last and self.size > batch_size:
            self.size -= self.size % batch_size

    def __len__(self) -> int:
        return -(-self.size // self.batch_size)

    def __iter__(self) -> Iterator[Draw]:  # type: ignore[override]
        order = None if self.sampling is None else self.sampling.order(self.labels, self.seed, self.epoch)
        for step in range(len(self)):
            positions = self._positions(step)
            yield Draw(positions, None) if order is None else Draw(order[positions], self.seeds(step))

    def seeds(self, step: int) -> NDArray[np.uint64]:
        return scramble(self.seed, self.epoch, 2, self._positions(step % len(self)))

    def _positions(self, step: int) -> Indices:
        positions = np.arange(step * self.batch_size, min(self.size, (step + 1) * self.batch_size))
        return np.array_split(positions, self.num_replicas)[self.rank]
