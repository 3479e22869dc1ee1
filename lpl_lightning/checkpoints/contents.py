"""What a classifier adds to Lightning's checkpoint, and how it is rebuilt from that."""

import inspect
import os
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from lpl_lightning.checkpoints.header import FORMAT_VERSION, HEADER, header_of
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.networks.transformers_backbone import TransformersBackbone
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.distributed import gather_objects
from lpl_lightning.utilities.messages import LPLError, first_line, warn
from lpl_lightning.utilities.parts import (
    NotDescribableError,
    Part,
    Spec,
    arguments_of,
    class_path,
    describe,
    describe_or_none,
    dicts_in,
    find_class,
    flattened,
    rebuild,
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
_Model = TypeVar("_Model", bound=LightningModule)
_ONLY_FOR_TRAINING = ("perturbation", "loss", "optimizer", "scheduler")
_LATER_BUFFERS = (".part_rows", ".class_offsets")  # older checkpoints lack these, and their modules fill them in


def complete_checkpoint(model: Any, checkpoint: dict[str, Any]) -> None:
    """Check the weights, name them as an uncompiled model would, and add the header. All processes call it."""
    state = checkpoint["state_dict"]
    _check_finite(model, state)
    for key in list(state):
        state[compat.uncompiled_name(key)] = state.pop(key)
    checkpoint[HEADER] = make_header(model, compat.current_datamodule(model.trainer))
    checkpoint[HEADER]["random"] = random_states(model.device)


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
            described[name] = describe_optimizer(value) if name == "optimizer" and value else describe(value)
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


def rebuild_model(
    cls: type[_Model],
    checkpoint: dict[str, Any],
    *,
    origin: object,
    overrides: dict[str, Any],
    strict: bool,
    for_training: bool,
) -> _Model:
    """Build the stored model as a ``cls``, with ``overrides`` for stored arguments, and load its weights."""
    header = header_of(checkpoint, origin)
    cls = _class_to_build(cls, header["model"]["class_path"], origin)
    with loading_weights("never"), torch.random.fork_rng(devices=[]):
        arguments, missing = _rebuild_arguments(header, overrides)
        needed = [f"{name}=<your {kind}>" for name, kind in missing.items() if name not in _ONLY_FOR_TRAINING]
        if needed:
            raise LPLError(
                f"{origin} has the weights of your own classes, but not their code.\n"
                f"Pass new instances: {cls.__name__}.load_from_checkpoint(path, {', '.join(needed)})."
            )
        model = cls(**arguments)
    if missing and for_training:
        left_out = ", ".join(f"{name}=" for name in missing)
        warn(f"To train this model further as before, also pass {left_out}.")
    model.on_load_checkpoint(checkpoint)
    try:
        model.load_state_dict(checkpoint["state_dict"], strict=strict)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise LPLError(f"{origin} does not fit this model: {reason}") from error
    return model


def adapt_state_dict(model: LightningModule, checkpoint: dict[str, Any]) -> list[str]:
    """Make the checkpoint's state dict loadable into ``model``, and return the parts whose stored state is not used.

    Compiled and plain modules name their tensors differently, and evaluation must not need the training's method.
    """
    if "state_dict" not in checkpoint:  # a sharding strategy has loaded it already
        return []
    own = model.state_dict()
    own_keys = {compat.uncompiled_name(key): key for key in own}
    state = {compat.uncompiled_name(key): value for key, value in checkpoint["state_dict"].items()}
    follow_checkpoint(model, header_of(checkpoint), state)
    state = {own_keys.get(key, key): value for key, value in state.items()}
    own = {key: value for key, value in own.items() if key in state or not key.endswith(_LATER_BUFFERS)}

    replaced = []
    for part in ("perturbation", "loss"):
        stored = _entries_of(part, state)
        wanted = _entries_of(part, own)
        if stored.keys() != wanted.keys():
            replaced.append(part)
            for key in stored:
                del state[key]
            state.update(wanted)

    if model.strict_loading:
        _check_shapes(state, _entries_of("network", own) | _entries_of("head", own) | _entries_of("adapters", own))
    checkpoint["state_dict"] = state
    return replaced


def _class_to_build(requested: type[_Model], stored_path: str, origin: object) -> type[_Model]:
    """Prefer the stored class, if it is a kind of the requested one."""
    try:
        stored = find_class(stored_path, LightningModule)
    except NotDescribableError as error:
        if requested.__module__.startswith("lpl_lightning."):
            raise LPLError(f"{origin} is of the class {stored_path}. Load it with that class.") from error
        return requested
    return stored if issubclass(stored, requested) else requested


def _rebuild_arguments(header: dict[str, Any], overrides: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the constructor arguments, and the class names of those that could not be rebuilt."""
    arguments = dict(overrides)
    missing = {name: kind for name, kind in header["missing"].items() if name not in overrides}
    for name, value in header["model"]["init_args"].items():
        if name in overrides:
            continue
        try:
            arguments[name] = rebuild_optimizer(value) if name == "optimizer" and value else rebuild(value)
        except NotDescribableError:
            missing[name] = value.get("class_path", name) if isinstance(value, dict) else name
    return arguments, missing


def _entries_of(part: str, state: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key.startswith(f"{part}.")}


def _check_shapes(state: dict[str, Any], wanted: dict[str, Any]) -> None:
    for key, value in wanted.items():
        stored_shape = getattr(state.get(key), "shape", None)
        if stored_shape != getattr(value, "shape", None):
            raise LPLError(f"The checkpoint is for another network or head: nothing in it fits {key}.")


def follow_blueprints(model: nn.Module, stored_network: Any) -> None:
    """Give the model's backbones the blueprints in the description of a stored network."""
    backbones = hub_backbones(model)
    blueprints = [part["blueprint"] for part in dicts_in(stored_network) if "config" in (part.get("blueprint") or {})]
    if len(blueprints) == len(backbones):
        for backbone, blueprint in zip(backbones.values(), blueprints, strict=True):
            backbone.follow(blueprint | {"name": backbone.name})


def follow_checkpoint(model: nn.Module, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Give the model's backbones their stored blueprints, and rename their weights in ``state`` as they name them."""
    follow_blueprints(model, header["model"]["init_args"].get("network"))
    names = header.get("published_names", {})
    for prefix, backbone in hub_backbones(model).items():
        keys = {key for key in state if key.startswith(prefix)}
        if not keys or keys == backbone.layers.state_dict(prefix=prefix).keys():
            continue
        published = {names.get(key, key.removeprefix(prefix)): state.pop(key) for key in keys}
        state.update({prefix + key: value for key, value in backbone.under_own_names(published).items()})
