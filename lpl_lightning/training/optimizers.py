"""Adjusting the parameter groups of an optimiser that the user's function has made."""

import math

from lightning.pytorch import Trainer
from torch import nn
from torch.optim import Optimizer

_WEIGHTED_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Embedding, nn.MultiheadAttention)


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
