"""Dividing the training images into folds: stratified, with whole groups, copies and look-alikes."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.utilities.messages import naming_missing_packages

_T = TypeVar("_T")
_FARTHEST = 0.2  # as one minus the cosine
_MOST_AT_ONCE = 2048  # of one class; they are neighbours in the order of the files, as shots of one thing are
_SPREAD_QUANTILE = 0.75


def positives_of(target: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the class of every positive, for class indices (N,) or 0/1 labels (N, C)."""
    if target.ndim == 1:
        return np.arange(len(target)), target.numpy()
    rows, classes = (target > 0).nonzero().T.numpy()
    return rows, classes


def counts_of(target: Tensor, num_classes: int) -> Tensor:
    """Return the images per class, or the positives per label."""
    if target.ndim == 1:
        return target.bincount(minlength=num_classes)
    return (target > 0).sum(0)


def assign_folds(target: Tensor, groups: Tensor | None, num_folds: int, seed: int) -> Tensor:
    """Return each image's fold. With fewer groups than folds, some folds stay empty.

    The groups take turns, those with the rarest classes first and large before small. Each joins the fold that has the
    least share of its classes so far or, among equals, the smallest.

    Example:
        >>> assign_folds(torch.tensor([0, 0, 1, 1]), torch.tensor([5, 6, 7, 7]), 2, seed=0).tolist()
        [0, 1, 0, 0]
    """
    group_of_image = np.arange(len(target)) if groups is None else np.unique(groups.numpy(), return_inverse=True)[1]
    group_sizes = np.bincount(group_of_image)
    rows, classes = positives_of(target)
    counts = np.bincount(classes, minlength=1)
    owners = group_of_image[rows]
    ends = np.bincount(owners, minlength=len(group_sizes)).cumsum()
    classes_of_group = np.split(classes[np.argsort(owners, kind="stable")], ends[:-1])

    rarest = np.full(len(group_sizes), len(target) + 1)
    np.minimum.at(rarest, owners, counts[classes])
    chance = np.random.RandomState(seed).permutation(len(group_sizes))
    turns = np.lexsort((chance, -group_sizes, rarest))

    taken = np.zeros((len(counts), num_folds))
    fold_sizes = np.zeros(num_folds)
    fold_of_group = np.zeros(len(group_sizes), dtype=np.int64)
    for group in turns.tolist():
        own = classes_of_group[group]
        crowding = (taken[own] / counts[own, None] ** 2).sum(0)
        fold = np.lexsort((fold_sizes, crowding))[0]
        np.add.at(taken[:, fold], own, 1)
        fold_sizes[fold] += group_sizes[group]
        fold_of_group[group] = fold
    return torch.from_numpy(fold_of_group[group_of_image])


def fold_masks(target: Tensor, groups: Tensor | None, num_folds: int, seed: int) -> list[Tensor]:
    """Return a mask of each fold's images. A single group gives none, since nothing would be left to learn from."""
    folds = assign_folds(target, groups, num_folds, seed)
    masks = [folds == number for number in folds.unique()]
    return masks if len(masks) > 1 else []


def sample_rows(target: Tensor, size: int, seed: int, *, at_least: int = 5) -> Tensor:
    """Return about ``size`` rows, ascending: the same share of every class, but ``at_least`` that many of each."""
    if len(target) <= size:
        return torch.arange(len(target))
    lot = np.random.RandomState(seed).permutation(len(target))
    kept = lot < size
    rows, classes = positives_of(target)
    kept[rows[places_in_class(classes, lot[rows]) < at_least]] = True
    return torch.from_numpy(np.flatnonzero(kept))


def places_in_class(classes: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return each entry's place, from 0, when the entries of its class are sorted by ``keys``.

    >>> places_in_class(np.array([1, 0, 1]), np.array([9, 5, 2])).tolist()
    [1, 0, 0]
    """
    order = np.lexsort((keys, classes))
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    return places


def copies_as_groups(features: Tensor, groups: Tensor | None = None) -> Tensor:
    """Give images with identical features one group, so that none is scored by a head that has seen its copy."""
    ids: dict[int, int] = {}
    copies = np.array([ids.setdefault(hash(row.tobytes()), len(ids)) for row in features.numpy()], dtype=np.int64)
    return torch.from_numpy(join_copies(None if groups is None else groups.numpy(), copies))


def join_copies(groups: np.ndarray | None, copies: np.ndarray) -> np.ndarray:
    """Join the groups that hold copies of one image. Both arguments have an id per image.

    The groups stay as they are if joining would put most images into one, as a blank frame in every video would.

    Example:
        >>> join_copies(np.array([7, 7, 8, 9, 9, 9]), np.array([0, 1, 1, 2, 3, 4])).tolist()
        [0, 0, 0, 1, 1, 1]
    """
    if groups is None:
        return copies
    names, group_of_image = np.unique(groups, return_inverse=True)
    _, originals, copy_of_image = np.unique(copies, return_index=True, return_inverse=True)
    count, joined = connected(group_of_image, group_of_image[originals[copy_of_image]], len(names))
    joined = joined[group_of_image]
    if count == len(names) or np.bincount(joined).max() > len(groups) / 2:
        return groups
    return joined


@naming_missing_packages()
def connected(first: np.ndarray, second: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Link ``first[i]`` to ``second[i]``. Return how many clusters ``size`` items form, and each item's cluster."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    count, clusters = csgraph.connected_components(links, directed=False)
    return count, clusters.astype(np.int64)


def first_linked(links: Sequence[tuple[_T, _T]]) -> dict[_T, _T]:
    """Map each item to the first item of its cluster.

    >>> first_linked([("a", "b"), ("c", "b"), ("d", "d")])
    {'a': 'a', 'b': 'a', 'c': 'a', 'd': 'd'}
    """
    places = {item: place for place, item in enumerate(dict.fromkeys(chain.from_iterable(links)))}
    pairs = np.array([(places[first], places[second]) for first, second in links], dtype=np.int64).reshape(-1, 2)
    clusters = connected(pairs[:, 0], pairs[:, 1], len(places))[1].tolist()
    firsts: dict[int, _T] = {}
    return {item: firsts.setdefault(cluster, item) for item, cluster in zip(places, clusters, strict=True)}


class LookAlikes(NamedTuple):
    """Each image's cluster, and the image most like it in that cluster, which is itself if it is alone."""

    clusters: Tensor
    nearest: Tensor


def find_look_alikes(features: Tensor, target: Tensor) -> LookAlikes:
    """Cluster the images that have the same labels. Images with other labels are never compared.

    Two images are linked if their centred features have a cosine of 0.8, and they are less than half as far apart as
    is usual in their class. So a class whose images are simply all similar has no look-alikes.

    Args:
        features: Shape (N, D).
        target: Class indices (N,), or labels (N, C).
    """
    centre = features.mean(0)
    clusters = torch.arange(len(target))
    nearest = torch.arange(len(target))
    for members in _same_labels(target):
        for images in members.split(_MOST_AT_ONCE):
            if len(images) < 2:
                continue
            links, closest = _links(F.normalize(features[images] - centre))
            first, second = links.nonzero().T.numpy()
            _, local = connected(first, second, len(images))
            clusters[images] = images[torch.from_numpy(local)]
            nearest[images] = torch.where(links.any(1), images[closest], images)
    return LookAlikes(clusters, nearest)


def _same_labels(target: Tensor) -> tuple[Tensor, ...]:
    kinds = target
    if target.ndim == 2:
        packed = np.packbits((target > 0).numpy(), axis=1)
        kinds = torch.from_numpy(np.unique(packed, axis=0, return_inverse=True)[1].reshape(-1))
    return kinds.argsort(stable=True).split(kinds.bincount().tolist())


def _links(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return which of these unit rows are linked (n, n), and each one's closest other."""
    distances = 1 - rows @ rows.T
    distances.fill_diagonal_(torch.inf)
    pairs = len(rows) * (len(rows) - 1)
    usual = distances.flatten().kthvalue(round(_SPREAD_QUANTILE * pairs)).values
    return distances <= min(_FARTHEST, float(usual) / 2), distances.argmin(1)
