"""Choosing images: cutting a long tail, and holding out a split. NumPy's legacy generator keeps the draws fixed."""

from typing import Literal

import numpy as np

from lpl_lightning.data.catalog import Indices, Labels

Profile = Literal["exponential", "step"]
_MOST_OVERFILL = 1.5


def tail_counts(available: Indices, ratio: float, profile: Profile) -> Indices:
    """Return how many images each class keeps. Classes are ranked by what they have, and ties by their index.

    Example:
        >>> tail_counts(np.array([100, 100, 100]), 100, "exponential").tolist()
        [100, 10, 1]
    """
    ranks = np.argsort(np.argsort(-available, kind="stable")).tolist()
    last = max(1, len(ranks) - 1)
    most = int(available.max())
    exponents = [rank / last if profile == "exponential" else float(rank >= len(ranks) // 2) for rank in ranks]
    return np.minimum(available, [max(1, int(most * (1 / ratio) ** exponent)) for exponent in exponents])


def cut_tail(labels: Labels, ratio: float, profile: Profile, seed: int) -> Indices:
    """Cut single-label data as Cao et al. (2019) do; with seed 0 on CIFAR this is their subset, index for index."""
    random = np.random.RandomState(seed)
    wanted = tail_counts(labels.counts, ratio, profile)
    kept = [random.permutation(images)[:count] for images, count in zip(labels.members, wanted, strict=True)]
    return np.concatenate(kept)


def cut_multilabel_tail(labels: Labels, ratio: float, profile: Profile, seed: int) -> Indices:
    """Fill each label's quota, the rarest first, with images that overfill no other label.

    Labels that co-occur can make a quota unreachable. A label then stays short, but keeps at least one image.
    """
    random = np.random.RandomState(seed)
    wanted = tail_counts(labels.counts, ratio, profile)
    room = wanted.copy()
    kept = labels.sizes == 0
    for label in np.argsort(wanted, kind="stable"):
        for image in random.permutation(labels.members[label]):
            if room[label] <= 0:
                break
            if kept[image]:
                continue
            is_first = room[label] == wanted[label]
            if is_first or room[labels.of(image)].min() > 0:
                kept[image] = True
                room[labels.of(image)] -= 1
    return np.flatnonzero(kept)


def hold_out(labels: Labels, fraction: float, seed: int) -> tuple[Indices, Indices]:
    """Return the images kept and held out: about ``fraction`` of each class, at least one, never its last."""
    random = np.random.RandomState(seed)
    wanted = np.maximum(1, np.round(labels.counts * fraction))
    left = labels.counts.copy()
    held = np.zeros(len(labels), dtype=bool)
    for label in np.argsort(labels.counts, kind="stable"):
        for image in random.permutation(labels.members[label]):
            if labels.counts[label] - left[label] >= wanted[label]:
                break
            if not held[image] and left[labels.of(image)].min() > 1:
                held[image] = True
                left[labels.of(image)] -= 1
    unlabelled = random.permutation(np.flatnonzero(labels.sizes == 0))
    held[unlabelled[: round(len(unlabelled) * fraction)]] = True
    return np.flatnonzero(~held), np.flatnonzero(held)


def hold_out_groups(
    labels: Labels, groups: Indices, fraction: float, seed: int, *, start: Indices | None = None
) -> tuple[Indices, Indices]:
    """Return the images kept and held out: about ``fraction`` of each class, in whole groups, never its last image.

    The classes take turns, the rarest first. Each goes through its groups in random order, and holds out those that
    move no class away from its wanted count. A class that gets none in this way has its least harmful group held out,
    unless that would take far too much of another class. Last, classes that are still short accept a trade-off.

    ``start`` is an earlier choice of images to mend: the groups that lie wholly inside it are taken first.
    """
    random = np.random.RandomState(seed)
    _, group_of_image = np.unique(groups, return_inverse=True)
    choice = _GroupChoice(labels, group_of_image, fraction)
    if start is not None:
        for group in np.setdiff1d(group_of_image[start], np.delete(group_of_image, start)).tolist():
            choice.take(group)
    turns = np.argsort(labels.counts, kind="stable").tolist()
    members = [*labels.members, np.flatnonzero(labels.sizes == 0)]
    candidates = [random.permutation(np.unique(group_of_image[images])).tolist() for images in members]

    for label in turns:
        choice.fill(label, candidates[label], trade_off=False)
        if choice.held[label] == 0:
            choice.take_one(candidates[label], may_overfill=np.array([label]))
    for label in turns:  # classes that occur only together have stood in each other's way so far
        if choice.held[label] == 0:
            choice.take_one(candidates[label], may_overfill=np.flatnonzero(choice.held == 0))
    choice.fill(labels.num_classes, candidates[-1], trade_off=False)
    for label in [*turns, labels.num_classes]:
        choice.fill(label, candidates[label], trade_off=True)

    held = choice.taken[group_of_image]
    return np.flatnonzero(~held), np.flatnonzero(held)


class _GroupChoice:
    """The groups taken so far, and the images per class that they hold. Images without a label are a last class."""

    def __init__(self, labels: Labels, group_of_image: Indices, fraction: float) -> None:
        unlabelled = np.flatnonzero(labels.sizes == 0)
        num_classes = labels.num_classes + 1
        num_groups = int(group_of_image.max()) + 1
        images = np.concatenate([labels.owners, unlabelled])
        classes = np.concatenate([labels.classes, np.full(len(unlabelled), labels.num_classes)])
        pairs, self._counts = np.unique(group_of_image[images] * num_classes + classes, return_counts=True)
        groups, self._classes = np.divmod(pairs, num_classes)
        self._offsets = np.searchsorted(groups, np.arange(num_groups + 1))

        self._wanted = np.append(np.maximum(1, np.round(labels.counts * fraction)), round(len(unlabelled) * fraction))
        self._spare = np.append(labels.counts - 1, len(unlabelled))
        self.held = np.zeros(num_classes, dtype=np.int64)
        self.taken = np.zeros(num_groups, dtype=bool)

    def fill(self, label: int, candidates: list[int], *, trade_off: bool) -> None:
        """Take candidates until the class has enough. With ``trade_off``, a class may lose if others gain more."""
        for group in candidates:
            if self.held[label] >= self._wanted[label]:
                return
            if not self._can_take(group):
                continue
            harms = self._harms(group)
            if harms.sum() < 0 and (trade_off or harms.max() <= 0):
                self.take(group)

    def take_one(self, candidates: list[int], may_overfill: Indices) -> None:
        """Take the least harmful candidate that leaves no other class with far more than it wants."""
        limits = _MOST_OVERFILL * self._wanted + 1
        limits[may_overfill] = np.inf
        allowed = [group for group in candidates if self._can_take(group) and self._stays_within(group, limits)]
        if allowed:
            self.take(min(allowed, key=lambda group: self._harms(group).sum()))

    def take(self, group: int) -> None:
        classes, counts = self._content(group)
        self.held[classes] += counts
        self.taken[group] = True

    def _content(self, group: int) -> tuple[Indices, Indices]:
        """Return the group's classes, and its images of each."""
        entries = slice(self._offsets[group], self._offsets[group + 1])
        return self._classes[entries], self._counts[entries]

    def _can_take(self, group: int) -> bool:
        return not self.taken[group] and self._stays_within(group, self._spare)

    def _stays_within(self, group: int, limits: np.ndarray) -> bool:
        classes, counts = self._content(group)
        return bool((self.held[classes] + counts <= limits[classes]).all())

    def _harms(self, group: int) -> np.ndarray:
        """Return, for each of its classes, what the group would add to the chi-squared distance from the wanted."""
        classes, counts = self._content(group)
        wanted = self._wanted[classes]
        before = self.held[classes] - wanted
        after = before + counts
        return (after**2 - before**2) / np.maximum(1, wanted)
