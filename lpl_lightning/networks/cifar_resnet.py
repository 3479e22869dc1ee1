"""ResNets for 32×32 images (He et al., 2016), optionally with squeeze-and-excitation (Hu et al., 2018)."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.networks.base import Backbone, conv, global_pool, initialise_convolutions
from lpl_lightning.utilities.errors import LPLError, check_choice, check_range


class _PaddedShortcut(nn.Module):
    """Option A: keep every second pixel and double the channels with zeros."""

    def forward(self, inputs: Tensor) -> Tensor:
        side = inputs.shape[1] // 2
        return F.pad(inputs[:, :, ::2, ::2], (0, 0, 0, 0, side, side))


class _Excitation(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        squeeze, expand = nn.Linear(width, width // 16, bias=False), nn.Linear(width // 16, width, bias=False)
        self.gate = nn.Sequential(*global_pool(), squeeze, nn.ReLU(), expand, nn.Sigmoid())

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs * self.gate(inputs)[:, :, None, None]


class _Block(nn.Module):
    def __init__(self, before: int, width: int, projection: bool, excitation: bool, dropout: float) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            conv(before, width, stride=width // before),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
            conv(width, width),
            nn.BatchNorm2d(width),
            *([_Excitation(width)] if excitation else []),
        )
        self.shortcut: nn.Module = nn.Identity()
        if before != width and projection:
            self.shortcut = nn.Sequential(conv(before, width, 1, 2), nn.BatchNorm2d(width))
        elif before != width:
            self.shortcut = _PaddedShortcut()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.residual(inputs).add_(self.shortcut(inputs)).relu_()


class CifarResNet(Backbone):
    """Three stages of 16, 32 and 64 channels.

    Args:
        depth: 6n + 2, such as 32 or 110.
        shortcut: Where the shape changes: ``"padding"`` is option A with fan-in initialisation, as in long-tail work.
            ``"projection"`` is a 1×1 convolution and BN with fan-out initialisation, as in ISDA.
        squeeze_excitation: Gate each block's output, which gives SE-ResNet.
        dropout: Rate between each block's two convolutions.
    """

    input_size = 32

    def __init__(
        self,
        depth: int = 32,
        *,
        shortcut: Literal["padding", "projection"] = "padding",
        squeeze_excitation: bool = False,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        if depth < 8 or (depth - 2) % 6:
            raise LPLError(f"depth must be 6n + 2, such as 20, 32 or 110, not {depth}.")
        check_choice("shortcut", shortcut, "padding", "projection")
        check_range("dropout", dropout, 0, 1)
        widths = [width for width in (16, 32, 64) for _ in range((depth - 2) // 6)]
        blocks = [
            _Block(before, width, shortcut == "projection", squeeze_excitation, dropout)
            for before, width in zip((16, *widths), widths, strict=False)
        ]
        self.layers = nn.Sequential(conv(3, 16), nn.BatchNorm2d(16), nn.ReLU(inplace=True), *blocks, *global_pool())
        self.num_features = 64
        initialise_convolutions(self, "fan_out" if shortcut == "projection" else "fan_in")
