"""Networks for small images: a plain one that trains in minutes on a CPU, and those of the CIFAR benchmarks.

These are ResNets (He et al., 2016), optionally with squeeze-and-excitation (Hu et al., 2018), and wide residual
networks (Zagoruyko and Komodakis, 2016).
"""

from collections.abc import Sequence
from typing import Literal

import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.networks.base import Backbone, conv, global_pool, initialise_convolutions
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range


class SmallConvNet(Backbone):
    """3×3 convolutions, all but the last followed by 2×2 max-pooling, each then by BN and ReLU; average pooling.

    Args:
        widths: Channels of each convolution.
    """

    input_size = 32

    def __init__(self, widths: Sequence[int] = (32, 64, 128, 128)) -> None:
        super().__init__()
        if not widths or min(widths) < 1:
            raise LPLError(f"widths must hold at least one positive number, not {list(widths)}.")
        layers: list[nn.Module] = []
        for index, (before, width) in enumerate(zip((3, *widths), widths, strict=False)):
            pool = [nn.MaxPool2d(2)] if index < len(widths) - 1 else []
            layers += [conv(before, width), *pool, nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers, *global_pool())
        self.num_features = widths[-1]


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


def _activation(width: int) -> nn.Module:
    return nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(inplace=True))


class _WideBlock(nn.Module):
    def __init__(self, before: int, width: int, stride: int, dropout: float) -> None:
        super().__init__()
        self.activation = _activation(before)
        self.residual = nn.Sequential(
            conv(before, width, stride=stride), _activation(width), nn.Dropout(dropout), conv(width, width)
        )
        self.shortcut = conv(before, width, 1, stride) if before != width else None

    def forward(self, inputs: Tensor) -> Tensor:
        activated = self.activation(inputs)
        return self.residual(activated) + (inputs if self.shortcut is None else self.shortcut(activated))


class WideResNet(Backbone):
    """WRN-``depth``-``width`` for 32×32 images.

    Args:
        depth: 6n + 4, such as 16 or 28.
        width: The widening factor k.
        dropout: Rate between each block's two convolutions.
    """

    input_size = 32

    def __init__(self, depth: int = 28, width: int = 10, *, dropout: float = 0.3) -> None:
        super().__init__()
        if depth < 10 or (depth - 4) % 6:
            raise LPLError(f"depth must be 6n + 4, such as 16 or 28, not {depth}.")
        check_range("width", width, 1)
        check_range("dropout", dropout, 0, 1)
        blocks, before = [], 16
        for channels, stride in ((16 * width, 1), (32 * width, 2), (64 * width, 2)):
            for index in range((depth - 4) // 6):
                blocks.append(_WideBlock(before, channels, 1 if index else stride, dropout))
                before = channels
        self.layers = nn.Sequential(conv(3, 16), *blocks, _activation(before), *global_pool())
        self.num_features = before
        initialise_convolutions(self, "fan_out")
