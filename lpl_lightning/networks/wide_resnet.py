"""Wide residual networks (Zagoruyko and Komodakis, 2016)."""

from torch import Tensor, nn

from lpl_lightning.networks.base import Backbone, conv, global_pool, initialise_convolutions
from lpl_lightning.utilities.errors import LPLError, check_range


def _activation(width: int) -> nn.Module:
    return nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(inplace=True))


class _Block(nn.Module):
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
                blocks.append(_Block(before, channels, 1 if index else stride, dropout))
                before = channels
        self.layers = nn.Sequential(conv(3, 16), *blocks, _activation(before), *global_pool())
        self.num_features = before
        initialise_convolutions(self, "fan_out")
