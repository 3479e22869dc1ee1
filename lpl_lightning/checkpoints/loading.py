"""Rebuilding a classifier from a checkpoint, and loading a checkpoint into one that exists."""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule
from torch import nn

from lpl_lightning.checkpoints.header import header_of
from lpl_lightning.checkpoints.saving import hub_backbones, rebuild_optimizer
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.errors import LPLError
from lpl_lightning.utilities.messages import warn
from lpl_lightning.utilities.parts import NotDescribableError, find_class, rebuild

_Model = TypeVar("_Model", bound=LightningModule)
_ONLY_FOR_TRAINING = ("perturbation", "loss", "optimizer", "scheduler")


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
    _add_part_rows(state, own)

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


def _add_part_rows(state: dict[str, Any], own: dict[str, Any]) -> None:
    """Complete the state of an ISDA that was stored when it counted whole rows only."""
    for key in own:
        owner, _, name = key.rpartition(".")
        if name == "part_rows" and f"{owner}.rows" in state:
            state.setdefault(key, state[f"{owner}.rows"] * 0.0)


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
            if name == "optimizer" and value is not None:
                arguments[name] = rebuild_optimizer(value)
            else:
                arguments[name] = rebuild(value)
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


def follow_checkpoint(model: nn.Module, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Give the model's backbones their stored blueprints, and rename their weights in ``state`` as they name them."""
    backbones = hub_backbones(model)
    blueprints = list(_blueprints_in(header["model"]["init_args"].get("network")))
    if len(blueprints) == len(backbones):
        for backbone, blueprint in zip(backbones.values(), blueprints, strict=True):
            backbone.follow(blueprint | {"name": backbone.name})

    names = header.get("published_names", {})
    for prefix, backbone in backbones.items():
        keys = {key for key in state if key.startswith(prefix)}
        if not keys or keys == backbone.layers.state_dict(prefix=prefix).keys():
            continue
        published = {names.get(key, key.removeprefix(prefix)): state.pop(key) for key in keys}
        state.update({prefix + key: value for key, value in backbone.under_own_names(published).items()})


def _blueprints_in(described: Any) -> Iterator[dict[str, Any]]:
    if isinstance(described, dict) and "config" in (described.get("blueprint") or {}):
        yield described["blueprint"]
    elif isinstance(described, dict | list):
        for value in described.values() if isinstance(described, dict) else described:
            yield from _blueprints_in(value)
