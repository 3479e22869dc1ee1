"""Theorems 1 to 3 of the paper: how perturbing each class's logit moves the best linear classifier.

Class +1 is drawn from N(η·1, σ²I) in d dimensions, and class -1, which is Γ times as frequent, from N(-η·1, K²σ²I).
The classifier is ``sign(Σx + b)``. Its bias minimises the error on perturbed logits; errors are on clean logits.
With K > 1 that minimum is local: when Γ is large, calling everything class -1 can be better still.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from lpl_lightning.utilities.messages import LPLError, check_range

__all__ = ["Optimum", "optimum", "theorem1", "theorem2", "theorem3"]


class Optimum(NamedTuple):
    """The optimal bias, the error on each class, and the error on both, weighted by frequency."""

    bias: float
    error_positive: float
    error_negative: float
    error: float


def optimum(
    bound_positive: float,
    bound_negative: float,
    *,
    imbalance: float,
    std_ratio: float = 1.0,
    dimensions: int = 2,
    mean: float = 1.0,
    std: float = 1.0,
) -> Optimum:
    """Solve the general case, of which each theorem is one.

    Args:
        bound_positive: Class +1's bound. Above zero it raises the class's loss, and below zero it lowers it.
        bound_negative: The same for class -1.
        imbalance: Γ.
        std_ratio: K.
        dimensions: d.
        mean: η.
        std: σ.
    """
    for name, value in {"imbalance": imbalance, "dimensions": dimensions, "mean": mean, "std": std}.items():
        check_range(name, value, open_low=True)
    check_range("std_ratio", std_ratio, 1)
    centre = dimensions * mean
    spread = math.sqrt(dimensions) * std
    gap = (2 * centre - bound_positive - bound_negative) / spread
    # z is the boundary's distance from the perturbed class +1, in its standard deviations. At the optimum the weighted
    # densities are equal: (K² - 1)·z² + 2·gap·z = constant. This form of the root also holds at K = 1.
    constant = gap**2 + 2 * std_ratio**2 * math.log(std_ratio / imbalance)
    discriminant = gap**2 + (std_ratio**2 - 1) * constant
    if gap <= 0 or discriminant < 0:
        raise LPLError("No finite bias is optimal: the bounds or the imbalance are too large for these classes.")
    z = constant / (gap + math.sqrt(discriminant))
    bias = z * spread - centre + bound_positive
    positive = NormalDist(centre + bias, spread).cdf(0)
    negative = NormalDist(centre - bias, std_ratio * spread).cdf(0)
    error = (positive + imbalance * negative) / (1 + imbalance)
    return Optimum(bias, positive, negative, error)


def theorem1(
    *, imbalance: float, bound: float, ratio_positive: float, dimensions: int = 2, mean: float = 1.0, std: float = 1.0
) -> Optimum:
    """Raise both classes' loss, with bounds ρ₊·ε (``ratio_positive * bound``) for class +1 and ε for class -1.

    Example:
        >>> round(theorem1(imbalance=2, bound=0.2, ratio_positive=4).error_positive, 5)
        0.09687
    """
    return optimum(ratio_positive * bound, bound, imbalance=imbalance, dimensions=dimensions, mean=mean, std=std)


def theorem2(
    *, imbalance: float, bound: float, ratio_negative: float, dimensions: int = 2, mean: float = 1.0, std: float = 1.0
) -> Optimum:
    """Raise class +1's loss with bound ε, and lower class -1's with bound ρ₋·ε (``ratio_negative * bound``)."""
    return optimum(bound, -ratio_negative * bound, imbalance=imbalance, dimensions=dimensions, mean=mean, std=std)


def theorem3(
    *,
    imbalance: float,
    std_ratio: float,
    bound: float,
    ratio_positive: float = 1.0,
    ratio_negative: float = 1.0,
    dimensions: int = 2,
    mean: float = 1.0,
    std: float = 1.0,
) -> Optimum:
    """Raise both classes' loss, with bounds ρ₊·ε and ρ₋·ε, when class -1 is K (``std_ratio``) times as wide."""
    bounds = ratio_positive * bound, ratio_negative * bound
    return optimum(*bounds, imbalance=imbalance, std_ratio=std_ratio, dimensions=dimensions, mean=mean, std=std)
