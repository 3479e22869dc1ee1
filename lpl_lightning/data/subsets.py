"""Choosing images: cutting a long tail, and holding out a split. NumPy's legacy generator keeps the draws fixed."""

from typing import Literal

import numpy as np

from lpl_lightning.data.labels import Indices, Labels

Profile = Literal["exponential", "step"]


def tail_counts(available: Indices, ratio: float, profile: Profile) -> Indices:
    """Return how many images each class keeps. Classes are ranked by what they have, and ties by their index.

    Example:
        >>> tail_counts(np.array([100, 100, 100]), 100, "exponential").tolist()
        [100, 10, 1]
    """
    ranks = np.argsort(np.argsort(-available, kind="stable")).tolist()
    last = max(1, len(ranks) - 1)
    most = int(available.max())
    wanted = []
    for rank in ranks:
        exponent = rank / last if profile == "exponential" else float(rank >= len(ranks) // 2)
        wanted.append(max(1, int(most * (1 / ratio) ** exponent)))
    return np.minimum(available, wanted)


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
