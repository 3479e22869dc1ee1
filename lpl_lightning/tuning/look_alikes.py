"""Cross-validating again with look-alikes held together, where many images are shots of the same things."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.functional.look_alikes import LookAlikes, find_look_alikes
from lpl_lightning.metrics import Scores
from lpl_lightning.tuning.cross_validation import CrossValidation, Examples
from lpl_lightning.tuning.search import Search

_SAFE_CLUSTERS_PER_IMAGE = 0.8
_MOST_PAIRS = 6


def check_look_alikes(search: Search) -> tuple[Tensor, dict[str, Any] | None]:
    """Return each example's cluster and, if the clusters are few enough to flatter the scores, a record of them.

    The examples' groups must be their copies. Those are held together already, so each set of them counts once.
    """
    examples = search.examples
    _, firsts, original = np.unique(examples.groups.numpy(), return_index=True, return_inverse=True)
    distinct = examples.take(torch.from_numpy(firsts)) if len(firsts) < len(examples) else examples
    found = find_look_alikes(distinct.features, distinct.target)
    clusters = found.clusters[torch.from_numpy(original)]
    if _clusters_per_image(found.clusters, distinct.target) >= _SAFE_CLUSTERS_PER_IMAGE:
        return clusters, None
    record = {"images": len(examples), "clusters": len(clusters.unique()), "pairs": _pairs(distinct, found)}
    return clusters, record | _score_held_together(search, replace(examples, groups=clusters))


def _clusters_per_image(clusters: Tensor, target: Tensor) -> float:
    """Each class counts the same: in a very large one, some images are alike by chance."""
    weights = 1 / target.bincount()[target] if target.ndim == 1 else torch.ones(len(target))
    return float((weights / clusters.bincount()[clusters]).sum() / weights.sum())


def _score_held_together(search: Search, examples: Examples) -> dict[str, Any]:
    folds = CrossValidation(examples, search.folds.trainer, search.settings.folds, keep_rotated=False)
    if not folds.can_score:
        return {"score": None, "classes": 0}
    folds.set_shrinkage(search.shrinkage)
    logits = folds.corrected(folds.logits(search.method, search.rate, lambda: None), search.correction)
    scores = Scores(logits, folds.target, unknown=folds.target.ndim == 2)
    return {"score": scores.headline[search.score_name].value, "classes": int(np.count_nonzero(scores.support))}


def _pairs(examples: Examples, found: LookAlikes) -> list[list[int]]:
    """Return two images of each of the largest clusters."""
    _, firsts, sizes = np.unique(found.clusters.numpy(), return_index=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_PAIRS]
    rows = torch.from_numpy(firsts[largest[sizes[largest] > 1]])
    return torch.stack([examples.images[rows], examples.images[found.nearest[rows]]], dim=1).tolist()
