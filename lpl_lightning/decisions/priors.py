"""The class shares that a model's logits stand for, stated or estimated, and the temperature that goes with them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.utilities.parts import find_class_or_none

_TEMPERATURES = (0.02, 50.0)
_EXPONENTS = (-2.0, 2.0)
# How far log T, and the exponent, are expected to stray from 0. This decides where the rows cannot.
_SPREAD = 0.5


@dataclass(frozen=True)
class StatedPrior:
    """What follows from a method's settings alone.

    Attributes:
        shares: One per class, with the sum 1.
        left_out: The parts whose effect has no formula. They are taken to have none.
    """

    shares: Tensor
    left_out: list[str]


def training_prior(class_counts: Sequence[int]) -> Tensor:
    """Return each class's share of the training images. As in the methods, an empty class counts as the rarest."""
    counts = _filled_counts(class_counts)
    return counts / counts.sum()


def stated_prior(method: dict[str, Any], class_counts: Sequence[int]) -> StatedPrior:
    """Return the prior at the optimum of the training loss.

    ``method`` describes ``perturbation``, ``loss`` and ``sampling`` as a checkpoint does, so the answer does not depend
    on the parts that a loaded model happens to have. None is the default of each.

    A part states its effect in a static method, ``prior_factor(counts, **its constructor's arguments)``: the factor on
    each class's share of the training images, up to a constant. Parts that it was given in a list state their own.
    """
    counts = _filled_counts(class_counts)
    shares = counts
    left_out = []
    pending = [part for part in method.values() if part is not None]
    while pending:
        part = pending.pop(0)
        formula = _formula_of(part["class_path"])
        if formula is None:
            left_out.append(part["class_path"].rpartition(".")[2])
            continue
        arguments = part.get("init_args", {})
        shares = shares * formula(counts, **arguments)
        for members in arguments.values():
            if isinstance(members, list):
                pending += [member for member in members if isinstance(member, dict) and "class_path" in member]
    return StatedPrior(shares / shares.sum(), left_out)


def _formula_of(class_path: str) -> Callable[..., Tensor | float] | None:
    """Return the class's own ``prior_factor``. It is not inherited, since a subclass may train in another way."""
    return vars(find_class_or_none(class_path) or object).get("prior_factor")


def _filled_counts(class_counts: Sequence[int]) -> Tensor:
    counts = torch.tensor(class_counts, dtype=torch.float64)
    return counts.clamp_min(min(filter(None, class_counts), default=1))


def fit_temperature(logits: Tensor, target: Tensor, prior: Tensor) -> float:
    """Return the T that gives ``logits / T`` the least log loss, with the rows weighed to the class shares ``prior``.

    Rows that are few, or all classified rightly, would drive T to an extreme, so a penalty holds it near 1.
    """
    weights = row_weights(target, prior)

    def cost(log_temperature: float) -> float:
        return _log_loss(logits / math.exp(log_temperature), target, weights) + _penalty(log_temperature)

    return math.exp(_least_costly(cost, *map(math.log, _TEMPERATURES)))


def estimate_prior(logits: Tensor, target: Tensor, assumed: Tensor, training: Tensor) -> Tensor:
    """Return the prior ``assumed · training^δ`` whose removal leaves the best logits for balanced classes."""
    balanced = torch.ones_like(training)
    weights = row_weights(target, balanced)

    def log_prior(exponent: float) -> Tensor:
        return assumed.log() + exponent * training.log()

    def best_exponent(scaled: Tensor) -> float:
        def cost(exponent: float) -> float:
            return _log_loss(scaled - log_prior(exponent).to(scaled), target, weights) + _penalty(exponent)

        return _least_costly(cost, *_EXPONENTS)

    exponent = 0.0
    for _ in range(3):  # each depends a little on the other
        temperature = fit_temperature(logits, target, log_prior(exponent).softmax(0))
        exponent = best_exponent(logits / temperature)
    return log_prior(exponent).softmax(0)


def row_weights(target: Tensor, prior: Tensor) -> Tensor:
    """Return weights that give each class its share, and sum to the number of equal rows that they are worth."""
    weights = (prior / target.bincount(minlength=len(prior)).clamp_min(1))[target]
    return weights * weights.sum() / weights.square().sum()


def _log_loss(logits: Tensor, target: Tensor, weights: Tensor) -> float:
    return float(F.cross_entropy(logits, target, reduction="none").double() @ weights.double())


def _penalty(deviation: float) -> float:
    return 0.5 * (deviation / _SPREAD) ** 2


def _least_costly(cost: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import minimize_scalar

    return minimize_scalar(cost, bounds=(low, high), method="bounded", options={"xatol": 2e-3}).x
