"""Sets of classes that hold the true one, for rare classes as often as for frequent ones (conformal prediction)."""

import torch
from torch import Tensor

from lpl_lightning.decisions.held_out import HeldOut, lower_quantile
from lpl_lightning.decisions.thresholds import frequency_bands

_MISSES_PER_BAND = 30


def candidate_floors(held_out: HeldOut, class_counts: Tensor, level: float) -> Tensor:
    """Return the probability (C,) from which each class is a candidate. It is 0 where the rows are too few to say.

    Classes of like training frequency share a floor, and count alike in it. The likeliest class is always a candidate.

    Args:
        held_out: With logits that are calibrated for equally likely classes.
        class_counts: Training images per class.
        level: The share of sets that must hold the true class.
    """
    probabilities = held_out.logits.softmax(1)
    own = probabilities.gather(1, held_out.target[:, None])[:, 0]
    own = own.masked_fill(probabilities.argmax(1) == held_out.target, 1)
    sizes = held_out.independent_sizes()
    bands = frequency_bands(class_counts, sizes.round().long(), round(_MISSES_PER_BAND / (1 - level)))
    weights = held_out.weights()
    floors = torch.zeros(len(class_counts), dtype=torch.float64)
    for band in bands.unique():
        members = bands == band
        rows = members[held_out.target]
        seen = sizes[members & (sizes > 0)]
        worth = float(len(seen) ** 2 / (1 / seen).sum())
        misses = 1 - level * (worth + 1) / worth
        if misses >= 0:
            floors[members] = lower_quantile(own[rows], weights[rows], misses)
    return floors
