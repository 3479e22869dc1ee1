"""What a classifier adds to Lightning's checkpoint, and what it refuses to save."""

import inspect
import os
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from lpl_lightning.checkpoints.header import FORMAT_VERSION, HEADER
from lpl_lightning.networks.transformers_backbone import TransformersBackbone
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.distributed import gather_objects
from lpl_lightning.utilities.errors import LPLError, first_line
from lpl_lightning.utilities.parts import (
    NotDescribableError,
    Part,
    Spec,
    arguments_of,
    class_path,
    describe,
    describe_or_none,
    find_class,
    flattened,
)
from lpl_lightning.version import __version__

RandomStates = list[dict[str, Tensor]]
"""For each process, its generators' states by device type."""


_LOGGED_TRAINER_SETTINGS = (
    "max_epochs",
    "max_steps",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "num_devices",
    "num_nodes",
)


def complete_checkpoint(model: Any, checkpoint: dict[str, Any]) -> None:
    """Check the weights, name them as an uncompiled model would, and add the header. All processes call it."""
    state = checkpoint["state_dict"]
    _check_finite(model, state)
    for key in list(state):
        state[compat.uncompiled_name(key)] = state.pop(key)
    checkpoint[HEADER] = make_header(model, compat.current_datamodule(model.trainer))


def make_header(model: Any, datamodule: object) -> dict[str, Any]:
    """Describe a classifier and its data in plain data."""
    arguments, missing = describe_arguments(model)
    return {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "model": {"class_path": class_path(type(model)), "init_args": arguments},
        "missing": missing,
        "published_names": published_names(model),
        "data_info": None if model.data_info is None else asdict(model.data_info),
        "datamodule": describe_or_none(datamodule),
        "tuning": model.tuning_record,
        **model.decision_rule.of_final_weights(),
        "method": model.decision_rule.method,
        "random": random_states(model.device),
    }


def describe_arguments(part: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the constructor arguments that can be stored as plain data, and the type names of the others."""
    arguments = arguments_of(part)
    if "lr" in arguments:
        arguments["lr"] = getattr(part, "lr", arguments["lr"])  # the learning-rate finder may have set it since
    described = {}
    missing = {}
    for name, value in arguments.items():
        try:
            if name == "optimizer" and value is not None:
                described[name] = describe_optimizer(value)
            else:
                described[name] = describe(value)
        except NotDescribableError:
            missing[name] = type(value).__name__
    return described, missing


def _check_finite(model: nn.Module, state: dict[str, Any]) -> None:
    """Parameters must be finite. A buffer may hold infinity, as a mask does, but not NaN."""
    parameters = dict(model.named_parameters())
    for key, value in state.items():
        if not isinstance(value, Tensor):
            continue
        spoilt = ~value.isfinite() if key in parameters else value.isnan()
        if spoilt.any():
            raise LPLError(f"{key} is no longer finite, so no checkpoint was saved. Lower the learning rate.")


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


def random_states(device: torch.device) -> RandomStates:
    """Return the state of PyTorch's generators in every process."""
    states = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return gather_objects(states)


def published_names(model: nn.Module) -> dict[str, str]:
    """Map the key of each weight that the installed transformers renames in memory to its lasting name."""
    return {
        prefix + own: published
        for prefix, backbone in hub_backbones(model).items()
        for own, published in backbone.published_names().items()
        if own != published
    }


def hub_backbones(model: nn.Module) -> dict[str, TransformersBackbone]:
    """Return them by what the keys of their weights begin with."""
    modules = model.named_modules()
    found = {name: module for name, module in modules if isinstance(module, TransformersBackbone)}
    return {compat.uncompiled_name(f"{name}.layers."): module for name, module in found.items()}


def run_settings_of(trainer: Trainer, model: Part) -> dict[str, Any]:
    """Return the settings to log, under the names of their flags, such as ``model.perturbation.bound``."""
    settings = {f"trainer.{name}": getattr(trainer, name) for name in _LOGGED_TRAINER_SETTINGS}
    for name, part in (("model", model), ("data", compat.current_datamodule(trainer))):
        if isinstance(part, Part):
            described, type_names = describe_arguments(part)
            settings |= flattened(name, {"class_path": type(part).__name__, "init_args": described | type_names})
    seed = os.environ.get("PL_GLOBAL_SEED", "")
    return settings | {"seed_everything": int(seed)} if seed.isdecimal() else settings
