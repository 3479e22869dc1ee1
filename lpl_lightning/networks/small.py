"""A network that trains in minutes on a CPU."""

from collections.abc import Sequence

from torch import nn

from lpl_lightning.networks.base import Backbone, conv, global_pool
from lpl_lightning.utilities.errors import LPLError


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
