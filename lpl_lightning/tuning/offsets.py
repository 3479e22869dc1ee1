"""An offset on each class's logit by its rarity, fitted on out-of-fold logits.

Features are centred on the mean image, and a cosine head has no bias. Where one class dominates, that mean is the
class's own, so the boundary would run through it. Training cannot mend this, since the head knows its images by heart.
"""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lpl_lightning.decisions.priors import row_weights, training_prior
from lpl_lightning.functional.folds import sample_rows

_MOST_CELLS = 2**17  # two numbers are fitted, which a sample settles
# How far the log of the logits' factor, and the rarest class's offset, are expected to stray from 0.
_SPREADS = np.array([1.0, 3.0])


def fit_offsets(logits: Tensor, target: Tensor, counts: Tensor) -> tuple[Tensor, float]:
    """Return the offsets b/√n (C,) that give the least class-balanced log loss at the best temperature, and that loss.

    Args:
        logits: Of held-out images, shape (N, C).
        target: Their classes (N,). Negative ones are left out.
        counts: The training images of each class.
    """
    rarity = training_prior(counts.tolist()).rsqrt()
    rarity = ((rarity - rarity.min()) / rarity.max()).masked_fill(counts == 0, 0)
    rows = (target >= 0).nonzero().flatten()
    if not len(rows):
        return torch.zeros(len(counts)), 0.0
    rows = rows[sample_rows(target[rows], _MOST_CELLS // len(counts), seed=0)]
    weights = row_weights(target[rows], torch.ones_like(rarity))
    # The two terms of each logit, less those of the image's own class.
    terms = torch.stack([logits[rows].double(), rarity.expand(len(rows), -1)])
    terms = terms - terms[:, torch.arange(len(rows)), target[rows], None]

    def cost_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        factor = np.exp(values[0])
        scores = factor * terms[0] + values[1] * terms[1]
        loss = float(scores.logsumexp(1) @ weights)
        gradient = ((scores.softmax(1) * terms).sum(2) @ weights).numpy() * [factor, 1]
        return loss + 0.5 * np.square(values / _SPREADS).sum(), gradient + values / _SPREADS**2

    best = minimize(cost_and_gradient, [0.0, 0.0], jac=True, bounds=[(-5, 5), (None, None)], tol=1e-6)
    offsets = (rarity * best.x[1] / np.exp(best.x[0])).float()
    return offsets.masked_fill(counts == 0, offsets.min()), best.fun
