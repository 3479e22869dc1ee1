"""The interface of a backbone."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from lpl_lightning.utilities.parts import Part

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


class Backbone(Part, nn.Module):
    """Turns images (B, 3, H, W) into features (B, ``num_features``).

    A subclass sets ``num_features`` and either sets ``layers`` or overrides ``forward``.

    Attributes:
        input_size: The side of the images that it was made for.
        input_mean: What its input is normalised by, per channel, for pixels from 0 to 1.
        input_std: Likewise.
        needs_input_size: Whether it fails, or sees too little, at other sizes.
    """

    num_features: int
    layers: nn.Module
    input_size: int = 224
    input_mean: Sequence[float] = IMAGENET_MEAN
    input_std: Sequence[float] = IMAGENET_STD
    needs_input_size: bool = False

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(in_device_layout(images))


def in_device_layout(images: Tensor) -> Tensor:
    """Lay the images out in memory as suits their device. Convolutions keep their input's layout.

    Channels-last is the fast one under mixed precision, but on Apple GPUs it gives BatchNorm wrong gradients in some
    releases of torch. It is used only where it is known to be right.
    """
    is_proven = images.device.type in ("cpu", "cuda")
    return images.contiguous(memory_format=torch.channels_last if is_proven else torch.contiguous_format)


def conv(in_channels: int, out_channels: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(in_channels, out_channels, size, stride, padding=size // 2, bias=False)


def global_pool() -> list[nn.Module]:
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten()]


def initialise_convolutions(module: nn.Module, mode: Literal["fan_in", "fan_out"]) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, mode=mode)
