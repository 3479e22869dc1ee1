"""Finding rows that may be of a class that the model lacks.

One such row often passes for a known class. Together they show: they are much nearer to each other than to any
held-out row, and their highest logits are low.
"""

import math

import torch
from torch import Tensor

from lpl_lightning.decisions.abstention import Familiarity
from lpl_lightning.decisions.held_out import HeldOut, pooled

_MOST_ROWS = 3000  # are compared in pairs
_FEWEST_IN_A_CLUSTER = 5  # specimens, among as many rows as are held out
_LEAST_SHARE = 0.01
_ENOUGH_CLASSES = 13  # among the logits of fewer, rows lie together by chance
_LEAST_NOVELTY = 0.25
_LEAST_OF_FURTHER_ONES = 0.1  # once one cluster has raised the alarm


def sample_step(num_rows: int) -> int:
    """Of so many rows, every n-th is looked at."""
    return max(1, math.ceil(num_rows / _MOST_ROWS))


def new_clusters(logits: Tensor, held_out: HeldOut, familiarity: Familiarity) -> list[list[int]]:
    """Return sets of rows that have no row in common, the most novel first. Each begins with its centre."""
    sample = torch.arange(0, len(logits), sample_step(len(logits)))
    specimens = len((pooled(held_out) or held_out).target)
    rows_per_specimen = max(len(sample), len(held_out.target)) / specimens
    size = round(max(_FEWEST_IN_A_CLUSTER * rows_per_specimen, _LEAST_SHARE * len(sample)))
    if len(sample) < size:
        return []
    novelty, members = _novelty(logits[sample].double(), size, held_out, familiarity)
    if novelty.max() <= _LEAST_NOVELTY:
        return []
    clusters: list[list[int]] = []
    taken: set[int] = set()
    for centre in novelty.argsort(descending=True)[: int((novelty > _LEAST_OF_FURTHER_ONES).sum())].tolist():
        rows = sample[members[centre]].tolist()
        if taken.isdisjoint(rows):
            clusters.append(rows)
            taken.update(rows)
    return clusters


def _novelty(logits: Tensor, size: int, held_out: HeldOut, familiarity: Familiarity) -> tuple[Tensor, Tensor]:
    """Score each row together with its nearest others, and return those too."""
    distances, members = torch.cdist(logits, logits).topk(size, largest=False)
    to_held_out = torch.cat([torch.cdist(part, held_out.logits).amin(1) for part in logits.split(256)])
    isolation = (to_held_out[members].mean(1) / distances[:, 1:].mean(1)).log().nan_to_num(0, 0, 0)
    usual, order = familiarity.scores(held_out.logits).sort()
    shares_below = torch.nn.functional.pad(held_out.weights()[order].cumsum(0), (1, 0)) / held_out.weights().sum()
    ranks = shares_below[torch.searchsorted(usual, familiarity.scores(logits))]
    trust = min(1, (logits.shape[1] - 1) / (_ENOUGH_CLASSES - 1))
    return trust * isolation - ranks[members].mean(1), members
