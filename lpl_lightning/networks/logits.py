"""Getting logits, and the input of the last layer, out of a network that someone else wrote."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.networks import Head
from lpl_lightning.utilities.messages import LPLError


class InferenceNetwork(nn.Module):
    """A network, and its head if it has one, as one module that gives logits."""

    def __init__(self, network: nn.Module, head: Head | None, adapters: nn.Module | None = None) -> None:
        super().__init__()
        self.network = network
        self.head = head
        self.adapters = adapters  # they act through hooks in the network, and must move and be exported with it

    def forward(self, inputs: Tensor) -> Tensor:
        output = self.network(inputs)
        if self.head is None:
            return logits_of(output)
        return self.head(output)[0]


def logits_of(output: Any) -> Any:
    """Return the output itself or, from the record that a transformers model gives, its ``logits``."""
    if isinstance(output, Tensor):
        return output
    if isinstance(output, Mapping):
        return output.get("logits", output)
    return getattr(output, "logits", output)


def has_transformers_model(network: nn.Module) -> bool:
    kinds = (kind for module in network.modules() for kind in type(module).__mro__)
    return any(kind.__module__.startswith("transformers.") for kind in kinds)


def run_and_watch_last_linear(
    forward: Callable[[Any], Tensor], network: nn.Module, inputs: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``forward(inputs)``, and the input and the weight of the network's linear layer that ran last."""
    calls: dict[int, tuple[torch.Size, Tensor, Tensor]] = {}  # by thread, since others may run the network too

    def record(layer: Any, given: tuple[Tensor, ...], output: Tensor) -> None:
        calls[threading.get_ident()] = (output.shape, given[0], layer.weight)

    hooks = [layer.register_forward_hook(record) for layer in network.modules() if isinstance(layer, nn.Linear)]
    try:
        logits = forward(inputs)
    finally:
        for hook in hooks:
            hook.remove()
    call = calls.get(threading.get_ident())
    if call is None or call[0] != logits.shape:
        raise LPLError("This perturbation needs a network that ends in nn.Linear, or one that is given a head=.")
    return logits, *call[1:]
