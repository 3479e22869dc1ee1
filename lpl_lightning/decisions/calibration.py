"""A temperature for single-label logits, and the prior that they stand for, from held-out logits."""

import math

import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from torch import Tensor

_TEMPERATURES = (0.02, 50.0)
_EXPONENTS = (-2.0, 2.0)
# How far log T, and the exponent, are expected to stray from 0. This decides where the rows cannot.
_SPREAD = 0.5


def fit_temperature(logits: Tensor, target: Tensor, prior: Tensor) -> float:
    """Return the T that gives ``logits / T`` the least log loss, with the rows weighed to the class shares ``prior``.

    Rows that are few, or all classified rightly, would drive T to an extreme, so a penalty holds it near 1.
    """
    weights = _row_weights(target, prior)

    def cost(log_temperature: float) -> float:
        return _log_loss(logits / math.exp(log_temperature), target, weights) + _penalty(log_temperature)

    bounds = tuple(map(math.log, _TEMPERATURES))
    return math.exp(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 2e-3}).x)


def estimate_prior(logits: Tensor, target: Tensor, assumed: Tensor, training: Tensor) -> Tensor:
    """Return the prior ``assumed · training^δ`` whose removal leaves the best logits for balanced classes."""
    balanced = torch.ones_like(training)
    weights = _row_weights(target, balanced)

    def log_prior(exponent: float) -> Tensor:
        return assumed.log() + exponent * training.log()

    def best_exponent(scaled: Tensor) -> float:
        def cost(exponent: float) -> float:
            return _log_loss(scaled - log_prior(exponent).to(scaled), target, weights) + _penalty(exponent)

        return minimize_scalar(cost, bounds=_EXPONENTS, method="bounded", options={"xatol": 2e-3}).x

    exponent = 0.0
    for _ in range(3):  # each depends a little on the other
        temperature = fit_temperature(logits, target, log_prior(exponent).softmax(0))
        exponent = best_exponent(logits / temperature)
    return log_prior(exponent).softmax(0)


def _row_weights(target: Tensor, prior: Tensor) -> Tensor:
    """Return weights that give each class its share, and sum to the number of equal rows that they are worth."""
    weights = (prior / target.bincount(minlength=len(prior)).clamp_min(1))[target]
    return weights * weights.sum() / weights.square().sum()


def _log_loss(logits: Tensor, target: Tensor, weights: Tensor) -> float:
    return float(F.cross_entropy(logits, target, reduction="none").double() @ weights.double())


def _penalty(deviation: float) -> float:
    return 0.5 * (deviation / _SPREAD) ** 2
