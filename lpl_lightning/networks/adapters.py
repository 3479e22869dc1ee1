"""Small trainable branches in a frozen network (Rebuffi et al., 2018; Chen et al., "AdaptFormer", 2022)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from lpl_lightning.utilities.messages import LPLError, check_range
from lpl_lightning.utilities.parts import Part


class Adapters(Part, nn.Module):
    """Adds ``up(relu(down(x)))`` to the output of each block's MLP, where x is that MLP's input.

    A network without MLP blocks gets them beside its spatial convolutions, or else its linear layers. ``up`` starts at
    zero, so training starts from the network as it is. The network keeps its own weights and their names.

    Args:
        width: Width of each branch's bottleneck.
        depth_fraction: Share of the places that get one, counted from the output. Fewer train faster.
    """

    def __init__(self, *, width: int = 32, depth_fraction: float = 1.0) -> None:
        super().__init__()
        check_range("width", width, 1)
        check_range("depth_fraction", depth_fraction, 0, 1, open_low=True)
        self.width = width
        self.depth_fraction = depth_fraction
        self.branches = nn.ModuleList()
        self._places: list[nn.Module] = []  # a plain list, since they belong to the network
        self._hooks: list[RemovableHandle] = []

    def attach(self, network: nn.Module) -> None:
        """Make the branches, and hook them into ``network``."""
        if self._places:
            raise LPLError("These Adapters already belong to a network. Make new ones for each model.")
        places = _places(network)
        self._places = places[-math.ceil(self.depth_fraction * len(places)) :]
        self.branches.extend(_Branch(place, self.width) for place in self._places)
        self._hook_in()
        network.__dict__["has_adapters"] = True

    @contextmanager
    def detached(self) -> Iterator[None]:
        """Run, or copy, the network as it is without them."""
        for hook in self._hooks:
            hook.remove()
        try:
            yield
        finally:
            self._hook_in()

    def _hook_in(self) -> None:
        pairs = zip(self._places, self.branches, strict=True)
        self._hooks = [place.register_forward_hook(branch.add_to_output) for place, branch in pairs]  # type: ignore[arg-type]


class _Branch(nn.Module):
    def __init__(self, place: nn.Module, width: int) -> None:
        super().__init__()
        layers = [layer for layer in place.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
        first, last = layers[0], layers[-1]
        self.down: nn.Linear | nn.Conv2d
        self.up: nn.Linear | nn.Conv2d
        if isinstance(first, nn.Conv2d):
            self.down = nn.Conv2d(first.in_channels, width, 1, stride=first.stride[0])
            self.up = nn.Conv2d(width, len(last.weight), 1)
        else:
            self.down = nn.Linear(first.in_features, width)
            self.up = nn.Linear(width, len(last.weight))
        for parameter in self.up.parameters():
            nn.init.zeros_(parameter)
        self.to(first.weight)

    def add_to_output(self, place: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        return output + self.up(F.relu(self.down(inputs[0])))


def _places(network: nn.Module) -> list[nn.Module]:
    """Return the modules to put a branch beside, from input to output."""
    mlps = [module for name, module in network.named_modules() if name.rpartition(".")[2] == "mlp"]
    convolutions = [layer for layer in network.modules() if _is_spatial_convolution(layer)]
    linear = [layer for layer in network.modules() if type(layer) is nn.Linear]
    places: list[nn.Module] = [*(mlps or convolutions or linear)]
    if not places:
        raise LPLError(f"{type(network).__name__} has no MLP, convolution or linear layer to put adapters beside.")
    return places


def _is_spatial_convolution(layer: nn.Module) -> bool:
    """Whether it mixes neighbouring features, and its output has the shape that a 1×1 convolution would give."""
    if not isinstance(layer, nn.Conv2d) or layer.in_channels <= 3 or layer.stride[0] != layer.stride[1]:
        return False
    centred = tuple(dilation * (size - 1) / 2 for dilation, size in zip(layer.dilation, layer.kernel_size, strict=True))
    return layer.kernel_size != (1, 1) and layer.padding in (centred, "same")
