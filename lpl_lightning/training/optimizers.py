"""Adjusting the parameter groups of an optimiser that the user's function has made, and Muon."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from lpl_lightning.utilities.messages import check_range

_WEIGHTED_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Embedding, nn.MultiheadAttention)
_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_ITERATIONS = 5
_TINY = 1e-7


def set_learning_rate(optimizer: Optimizer, lr: float) -> None:
    """Replace the optimiser's rate. Groups with rates of their own keep their ratios."""
    default = optimizer.defaults["lr"]
    for group in optimizer.param_groups:
        ratio = group["lr"] / default if default else 1
        group["lr"] = lr * ratio


def exempt_norms_and_biases(optimizer: Optimizer, model: nn.Module) -> None:
    """Move the norms and biases of each group with weight decay to a twin group without it."""
    exempt = _norms_and_biases(model)
    for group in list(optimizer.param_groups):
        moving = [parameter in exempt for parameter in group["params"]]
        if not group.get("weight_decay") or not any(moving):
            continue
        if all(moving):
            group["weight_decay"] = 0.0
            continue
        twin = group | {"weight_decay": 0.0}
        for key in group.keys() & {"params", "param_names"}:
            entries = list(zip(group[key], moving, strict=True))
            twin[key] = [entry for entry, moves in entries if moves]
            group[key] = [entry for entry, moves in entries if not moves]
        optimizer.add_param_group(twin)


def schedule_length(trainer: Trainer) -> tuple[int, float]:
    """Return the optimiser steps of one epoch, and of the whole run. Either may have no end."""
    total = max(1, trainer.estimated_stepping_batches)  # this sets the loader up, so it comes first
    per_epoch = min(trainer.num_training_batches / trainer.accumulate_grad_batches, 2**62)
    return max(1, math.ceil(per_epoch)), total


def _norms_and_biases(model: nn.Module) -> set[nn.Parameter]:
    found = set()
    for layer in model.modules():
        for name, parameter in layer.named_parameters(recurse=False):
            # Any library's norm has vectors for parameters. Sharding flattens matrices too, so the layer is asked.
            is_vector = parameter.ndim <= 1 and not isinstance(layer, _WEIGHTED_LAYERS)
            if is_vector or name.endswith("bias") or isinstance(layer, nn.LayerNorm | nn.RMSNorm):
                found.add(parameter)
    return found


class Muon(Optimizer):
    """Nesterov momentum in which each convolution's step, as a matrix with a row per filter, is made orthogonal.

    All other parameters take the momentum step as it is. Weight decay is decoupled, as in AdamW. It needs whole
    parameters, so it goes with DDP but not with sharding.

    Args:
        params: The parameters, or groups of them.
        lr: The spectral norm, roughly, of a convolution's step.
        weight_decay: Each step takes ``lr·weight_decay`` of every parameter off.
        momentum: As in SGD.
        plain_lr_factor: The other parameters' rate, over ``lr``.
    """

    def __init__(
        self,
        params: Iterable[Any],
        *,
        lr: float = 0.03,
        weight_decay: float = 0.05,
        momentum: float = 0.9,
        plain_lr_factor: float = 3.0,
    ) -> None:
        settings = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "plain_lr_factor": plain_lr_factor}
        for name, value in settings.items():
            check_range(name, value)
        check_range("momentum", momentum, 0, 1)
        super().__init__(params, settings)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: dict[str, Any]) -> None:
        rate = group["lr"]
        by_shape: dict[torch.Size, list[Tensor]] = {}
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            parameter.mul_(1 - rate * group["weight_decay"])
            if parameter.ndim > 2:
                by_shape.setdefault(parameter.shape, []).append(parameter)
            else:
                parameter.sub_(self._direction(parameter, group["momentum"]), alpha=rate * group["plain_lr_factor"])
        for filters in by_shape.values():
            directions = torch.stack([self._direction(each, group["momentum"]).flatten(1) for each in filters])
            for parameter, step in zip(filters, orthogonalised(directions), strict=True):
                parameter.sub_(step.reshape(parameter.shape), alpha=rate)

    def _direction(self, parameter: Tensor, momentum: float) -> Tensor:
        assert parameter.grad is not None
        state = self.state[parameter]
        if not state:
            state["momentum_buffer"] = torch.zeros_like(parameter)
        velocity = state["momentum_buffer"].mul_(momentum).add_(parameter.grad)
        return parameter.grad.add(velocity, alpha=momentum)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Bring the singular values of each matrix of (N, rows, columns) near 1, by Newton-Schulz iterations."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    linear, cubic, quintic = _COEFFICIENTS
    matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + _TINY)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=linear)
    return matrices
