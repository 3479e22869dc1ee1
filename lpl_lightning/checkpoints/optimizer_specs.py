"""A function that makes an optimiser, as plain data and back."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from lpl_lightning.errors import first_line
from lpl_lightning.parts import NotDescribableError, Spec, class_path, describe, find_class


def is_storable_optimizer(path: str) -> bool:
    return path.startswith("torch.optim.") or path == "lpl_lightning.modules.Muon"


def describe_optimizer(make: Callable[[Any], Optimizer]) -> Spec:
    """A function cannot be stored, so try it out. That works for our optimisers and PyTorch's, with one group."""
    probes = [nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1, 1))]
    try:
        optimizer = make(probes)
        (group,) = optimizer.param_groups
    except Exception as error:
        raise NotDescribableError(first_line(error)) from error
    kind = type(optimizer)
    is_torchs_own = getattr(torch.optim, kind.__name__, None) is kind
    path = f"torch.optim.{kind.__name__}" if is_torchs_own else class_path(kind)
    if not is_storable_optimizer(path) or set(group["params"]) != set(probes):
        raise NotDescribableError(kind.__name__)
    settings = {name: group[name] for name in inspect.signature(kind).parameters if name in optimizer.defaults}
    return {"class_path": path, "init_args": describe(settings)}


def rebuild_optimizer(spec: Spec) -> Callable[[Any], Optimizer]:
    """Invert :func:`describe_optimizer`."""
    kind = find_class(spec["class_path"], Optimizer)
    settings = {name: tuple(value) if isinstance(value, list) else value for name, value in spec["init_args"].items()}
    return partial(kind, **settings)
