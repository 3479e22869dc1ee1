"""Choosing the images to label next.

Each unlabelled image is worth more the rarer its likely classes are and the less sure the head is. An image is covered
as far as it resembles a labelled one. Each choice is the image that newly covers the most worth, so it stands for many
others and is unlike all earlier choices. With no labels that finds the pool's clusters, and later the clusters that no
class explains. It follows uncertainty herding (Bae, Oliveira and Sutherland, 2025), with a weight for rarity.
A class of very few images holds little worth, so a fifth of the choices are made among the unusual images alone.

Only a sample of the pool, drawn by worth, is compared in pairs, so time and memory grow in step with the pool.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lpl_lightning.selection.quick_head import QuickHead, compress, has_label
from lpl_lightning.utilities.messages import LPLError, check_range

_SAMPLE_SIZE = 1500
_OUTLIER_SAMPLE_SIZE = 10_000
_ONE_OUTLIER_IN = 5
_MOST_PER_SAMPLE = 100
_ROWS_AT_ONCE = 4096
_SHARPNESS = 3.0
_LOOK_ALIKE = 0.95  # a cosine
_UNUSUAL_SHARE = 0.1  # of the unlabelled images: those least like any labelled one


class Suggestion(NamedTuple):
    """An image to label.

    Attributes:
        row: Its row in the features.
        proposed: Its likeliest class, or its likely labels. None until two classes have been named.
        reason: Why it was chosen, in a few words.
    """

    row: int
    proposed: tuple[int, ...] | None
    reason: str


def suggest(
    features: ArrayLike, target: ArrayLike, *, count: int = 50, groups: ArrayLike | None = None, seed: int = 0
) -> list[Suggestion]:
    """Return the images to label next, the most useful first.

    Args:
        features: A frozen network's features (N, D) of all images, labelled or not.
        target: Class indices (N,), or 0/1 labels (N, C). An image that has no label yet has -1 throughout.
        count: How many to choose.
        groups: Each image's track or other group (N,). No group is chosen twice while there are others.
        seed: For the sample of a large pool.

    Example:
        >>> features = [[0.0, 1.0], [0.1, 1.0], [1.0, 0.0], [1.0, 0.1], [-1.0, -1.0]]
        >>> suggest(features, [0, -1, 1, -1, -1], count=1)[0].row
        4
    """
    check_range("count", count, 1)
    values = torch.as_tensor(np.asarray(features, dtype=np.float32))
    labels = np.asarray(target)
    if values.ndim != 2 or not values.numel() or not all(part.isfinite().all() for part in values.split(_ROWS_AT_ONCE)):
        raise LPLError("features must be finite numbers, in one row for each image.")
    if labels.dtype.kind not in "iub" or labels.ndim not in (1, 2) or len(labels) != len(values):
        raise LPLError(f"target must hold whole numbers for all {len(values)} images, with -1 for those not labelled.")
    if groups is not None and np.shape(groups) != (len(values),):
        raise LPLError(f"groups must have one entry for each of the {len(values)} images.")
    group_ids = None if groups is None else torch.from_numpy(np.unique(groups, return_inverse=True)[1])
    whole_numbers = torch.tensor(labels, dtype=torch.long if labels.ndim == 1 else torch.int8)
    return choose(compress(values), whole_numbers, count, groups=group_ids, seed=seed)


def choose(
    rows: Tensor,
    target: Tensor,
    count: int,
    *,
    groups: Tensor | None = None,
    skipped: Tensor | None = None,
    seed: int = 0,
) -> list[Suggestion]:
    """Do as :func:`suggest`, on compressed features. Images in the mask ``skipped`` are not chosen, nor their likes."""
    labelled = has_label(target)
    num_classes = target.shape[1] if target.ndim == 2 else int(target.max()) + 1
    head = QuickHead(rows[labelled], target[labelled], num_classes)
    worth = torch.cat([_worth(head, part) for part in rows.split(_ROWS_AT_ONCE)])
    generator = torch.Generator().manual_seed(seed + int(labelled.sum()))
    seen = labelled.clone() if skipped is None else labelled | skipped
    chosen: list[int] = []
    for apart in (groups, torch.arange(len(rows))):  # groups are kept apart for as long as there are new ones
        while apart is not None and len(chosen) < count:
            is_open = ~seen & ~torch.isin(apart, torch.cat([apart[labelled], apart[chosen]]))
            if not is_open.any():
                break
            sample, weights = _draw(worth * is_open, generator, _SAMPLE_SIZE)
            wanted = min(count - len(chosen), _MOST_PER_SAMPLE)
            outlying = wanted // _ONE_OUTLIER_IN
            chosen += sample[
                _cover(head.whiten(rows[sample]), weights, apart[sample], head.whiten(rows[seen]), wanted - outlying)
            ].tolist()
            seen[chosen] = True
            sample, _ = _draw((is_open & ~torch.isin(apart, apart[chosen])).float(), generator, _OUTLIER_SAMPLE_SIZE)
            chosen += sample[
                _cover_unusual(head.whiten(rows[sample]), apart[sample], head.whiten(rows[seen]), outlying)
            ].tolist()
            seen[chosen] = True
    return _explain(head, rows, labelled, chosen)


def _worth(head: QuickHead, rows: Tensor) -> Tensor:
    if not head.can_propose:
        return torch.ones(len(rows))
    rarity = head.counts.clamp_min(1).float() ** -2
    if head.multilabel:
        probabilities = head(rows).sigmoid()
        return (probabilities * (1 - probabilities)) @ rarity + 1e-20
    probabilities = head(rows).softmax(1)
    first, second = probabilities.topk(2).values.unbind(1)
    return (probabilities @ rarity) * (1 - first + second).clamp_min(1e-4)


def _draw(worth: Tensor, generator: torch.Generator, size: int) -> tuple[Tensor, Tensor]:
    """Return a priority sample, and the worth that each of its images stands for."""
    priority = worth / torch.rand(len(worth), generator=generator).clamp_min(1e-9)
    if worth.count_nonzero() <= size:
        sample = worth.nonzero()[:, 0]
        return sample, worth[sample]
    top = priority.topk(size + 1)
    return top.indices[:-1], worth[top.indices[:-1]].clamp_min(top.values[-1])


def _cover(
    rows: Tensor, weights: Tensor, groups: Tensor, seen: Tensor, count: int, *, only_new: bool = False
) -> list[int]:
    """Choose greedily, at most one of a group. Look-alikes of what has been seen or chosen come last, or never."""
    kernel = _kernel(rows @ rows.T)
    covered = _kernel(_nearest(rows, seen))
    gain = (kernel - covered).clamp_min(0) @ weights
    is_open = torch.ones(len(rows), dtype=torch.bool)
    chosen: list[int] = []
    while len(chosen) < count and is_open.any():
        is_new = is_open & (covered < _kernel(torch.tensor(_LOOK_ALIKE)))
        if only_new and not is_new.any():
            break
        best = int(gain.masked_fill(~(is_new if is_new.any() else is_open), -torch.inf).argmax())
        chosen.append(best)
        is_open &= groups != groups[best]
        nearer = (kernel[best] > covered).nonzero()[:, 0]
        before, after = covered[nearer, None], kernel[best, nearer, None]
        gain -= weights[nearer] @ (kernel[nearer].clamp(before, after) - before)
        covered[nearer] = after[:, 0]
    return chosen


def _cover_unusual(rows: Tensor, groups: Tensor, seen: Tensor, count: int) -> Tensor:
    """Choose typical ones of the rows that are least like any seen. The very farthest are mostly poor examples."""
    unusual = _nearest(rows, seen).argsort()[: max(count, int(_UNUSUAL_SHARE * len(rows)))]
    return unusual[_cover(rows[unusual], torch.ones(len(unusual)), groups[unusual], seen, count, only_new=True)]


def _kernel(cosines: Tensor) -> Tensor:
    return torch.exp(_SHARPNESS * (cosines - 1))


def _nearest(rows: Tensor, others: Tensor) -> Tensor:
    """Return each row's greatest cosine with the others."""
    nearest = torch.full((len(rows),), -1.0)
    for start in range(0, len(others), _ROWS_AT_ONCE):
        nearest = nearest.maximum((rows @ others[start : start + _ROWS_AT_ONCE].T).amax(1))
    return nearest


def _explain(head: QuickHead, rows: Tensor, labelled: Tensor, chosen: list[int]) -> list[Suggestion]:
    if not head.can_propose:
        reason = "Unlike the labelled" if labelled.any() else "Typical of many"
        return [Suggestion(row, None, reason) for row in chosen]
    known = rows[labelled]
    unlabelled = (~labelled).nonzero()[:, 0]
    usual = _nearest(rows[unlabelled[:: 1 + len(unlabelled) // 500]], known)
    median_count = head.counts[head.counts > 0].float().quantile(0.5)
    suggestions = []
    for row, nearest in zip(chosen, _nearest(rows[chosen], known), strict=True):
        proposed = head.proposal(head(rows[row, None])[0]) or ()
        fewest = int(head.counts[list(proposed)].min())
        if (usual < nearest).float().mean() < _UNUSUAL_SHARE:
            reason = "Unusual image"
        elif fewest <= median_count:
            reason = f"Rare: {fewest} labelled"
        else:
            reason = "Adds variety"
        suggestions.append(Suggestion(row, proposed, reason))
    return suggestions
