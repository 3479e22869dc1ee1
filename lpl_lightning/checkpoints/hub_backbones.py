"""Keeping a stored Hugging Face backbone as it was trained, when transformers or its blueprint has changed since."""

from typing import Any

from lpl_lightning.networks.transformers_backbone import TransformersBackbone

_PREFIX = "network.layers."


def published_names(model: Any) -> dict[str, str]:
    """Return the lasting name of each weight that the installed transformers calls otherwise in memory."""
    network = getattr(model, "network", None)
    if not isinstance(network, TransformersBackbone):
        return {}
    return {own: published for own, published in network.published_names().items() if own != published}


def follow_checkpoint(model: Any, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Give the model's backbone the stored blueprint, and rename its weights in ``state`` as it names them."""
    network = getattr(model, "network", None)
    if not isinstance(network, TransformersBackbone):
        return
    stored_network = header["model"]["init_args"].get("network") or {}
    blueprint = stored_network.get("init_args", {}).get("blueprint")
    if blueprint and "config" in blueprint:
        network.follow(blueprint | {"name": network.name})

    stored = {key.removeprefix(_PREFIX): value for key, value in state.items() if key.startswith(_PREFIX)}
    if not stored or stored.keys() == network.layers.state_dict().keys():
        return
    names = header.get("published_names", {})
    renamed = network.under_own_names({names.get(key, key): value for key, value in stored.items()})
    for key in stored:
        del state[_PREFIX + key]
    state.update({_PREFIX + key: value for key, value in renamed.items()})
