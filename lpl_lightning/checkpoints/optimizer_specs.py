"""A function that makes an optimiser, as plain data and back."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from lpl_lightning.errors import first_line
from lpl_lightning.parts import NotDescribableError, Spec, describe, find_class


def describe_optimizer(make: Callable[[Any], Optimizer]) -> Spec:
    """A function cannot be stored, so try it out. That works if it makes a ``torch.optim`` class with one group."""
    probes = [nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1, 1))]
    try:
        optimizer = make(probes)
        (group,) = optimizer.param_groups
    except Exception as error:
        raise NotDescribableError(first_line(error)) from error
    kind = type(optimizer)
    is_torchs_own = getattr(torch.optim, kind.__name__, None) is kind
    if not is_torchs_own or set(group["params"]) != set(probes):
        raise NotDescribableError(kind.__name__)
    settings = {name: group[name] for name in inspect.signature(kind).parameters if name in optimizer.defaults}
    return {"class_path": f"torch.optim.{kind.__name__}", "init_args": describe(settings)}


def rebuild_optimizer(spec: Spec) -> Callable[[Any], Optimizer]:
    """Invert :func:`describe_optimizer`."""
    kind = find_class(spec["class_path"], Optimizer)
    settings = {name: tuple(value) if isinstance(value, list) else value for name, value in spec["init_args"].items()}
    return partial(kind, **settings)
