"""A copy of a network that only ever runs forward, made as fast as the device allows."""

import copy
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lpl_lightning.utilities import compat

_IMAGES_AT_ONCE_ON_CPU = 4  # more no longer fit the processor's cache, and are slower


class FrozenNetwork:
    """Turns network input (B, 3, H, W) into float32 features (B, D) on the CPU. The network itself is left as it is.

    Args:
        network: Gives the features.
        device: Where to compute.
        dtype: The type to compute in.
    """

    def __init__(self, network: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
        self.device = device
        self.dtype = dtype
        # On a CPU the casts of mixed precision cost a tenth of the time. Elsewhere they are cheap, and safer.
        self.autocasts = device.type != "cpu" and dtype in (torch.bfloat16, torch.float16)
        self.network = frozen_copy(network, device, torch.float32 if self.autocasts else dtype)
        if device.type == "cpu":
            _pack_linear_layers(self.network)

    @torch.no_grad()
    def __call__(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.device, torch.float32 if self.autocasts else self.dtype)
        if self.device.type != "cpu":
            with torch.autocast(self.device.type, self.dtype) if self.autocasts else nullcontext():
                return self.network(inputs).float().cpu()
        parts = inputs.split(_IMAGES_AT_ONCE_ON_CPU * torch.get_num_threads())
        with AttentionByImage():
            return torch.cat([self.network(part) for part in parts]).float()


def frozen_copy(network: nn.Module, device: torch.device, dtype: torch.dtype, *, share: bool = False) -> nn.Module:
    """Copy the network into eval mode, a device and a type. With ``share``, weights that fit are not copied."""
    weights = {
        id(weight): nn.Parameter(weight.detach().to(device, dtype, copy=not share), requires_grad=False)
        for weight in network.parameters()
        if type(weight) is nn.Parameter and weight.is_floating_point()
    }
    return copy.deepcopy(network, memo=weights).eval().requires_grad_(False).to(device, dtype)


class AttentionByImage(TorchFunctionMode):
    """Replaces the CPU's fused bf16 attention, which is slower than two matrix products on one image at a time."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        if function is F.scaled_dot_product_attention and _is_plain_attention(args, options):
            return _attend(*args, scale=options.get("scale"))
        return function(*args, **options)


def _is_plain_attention(args: tuple[Any, ...], options: dict[str, Any]) -> bool:
    if len(args) != 3 or args[0].dtype != torch.bfloat16 or not args[0].is_cpu or args[0].ndim != 4:
        return False
    many_tokens = 128 <= args[0].shape[2] <= 1024
    unmasked = options.get("attn_mask") is None and not options.get("is_causal")
    return many_tokens and unmasked and not options.get("dropout_p") and not options.get("enable_gqa")


def _attend(query: Tensor, key: Tensor, value: Tensor, *, scale: float | None) -> Tensor:
    query = query * (query.shape[-1] ** -0.5 if scale is None else scale)
    attended = []
    for own_query, own_key, own_value in zip(query, key, value, strict=True):
        weights = torch.bmm(own_query, own_key.mT).softmax(-1)
        attended.append(torch.bmm(weights, own_value).transpose(0, 1))
    return torch.stack(attended).transpose(1, 2)  # in the layout that the next layer wants


def _pack_linear_layers(network: nn.Module) -> None:
    """Reorder each weight for the matrix kernel once, instead of in every call."""
    for layer in network.modules():
        if type(layer) is nn.Linear:
            packed = compat.packed_linear(layer.weight, layer.bias)
            if packed is not None:
                layer.forward = packed  # type: ignore[method-assign, assignment]
