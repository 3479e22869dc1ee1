"""Keeping stored Hugging Face backbones as they were trained, when transformers or a blueprint has changed since."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from lpl_lightning import _compat
from lpl_lightning.networks.transformers_backbone import TransformersBackbone


def published_names(model: nn.Module) -> dict[str, str]:
    """Map the key of each weight that the installed transformers renames in memory to its lasting name."""
    return {
        prefix + own: published
        for prefix, backbone in _backbones(model).items()
        for own, published in backbone.published_names().items()
        if own != published
    }


def follow_checkpoint(model: nn.Module, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Give the model's backbones their stored blueprints, and rename their weights in ``state`` as they name them."""
    backbones = _backbones(model)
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


def _backbones(model: nn.Module) -> dict[str, TransformersBackbone]:
    """Return them by what the keys of their weights begin with."""
    modules = model.named_modules()
    found = {name: module for name, module in modules if isinstance(module, TransformersBackbone)}
    return {_compat.uncompiled_name(f"{name}.layers."): module for name, module in found.items()}


def _blueprints_in(described: Any) -> Iterator[dict[str, Any]]:
    if isinstance(described, dict) and "config" in (described.get("blueprint") or {}):
        yield described["blueprint"]
    elif isinstance(described, dict | list):
        for value in described.values() if isinstance(described, dict) else described:
            yield from _blueprints_in(value)
