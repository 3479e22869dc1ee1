"""Faster float32 training of CifarResNet and SmallConvNet on one thread of a CPU that has AVX2 or AVX-512.

    PYTHONPATH=. lpl fit --config cifar100_lt100 --trainer.callbacks+=benchmarks.winograd.Winograd

It needs gcc, and is not part of the package. The network, its parameters and its gradients are PyTorch's up to
rounding; evaluation is PyTorch's own.
"""

from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from benchmarks.winograd.chain import Layer, features
from benchmarks.winograd.kernel import Pool
from lpl_lightning.networks import Backbone, CifarResNet, SmallConvNet


class Winograd(Callback):
    """Applies :func:`accelerate` to a classifier's network."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.precision != "32-true":
            raise ValueError(f"Winograd is for float32, not {trainer.precision}.")
        accelerate(pl_module.network)


def accelerate(network: Backbone) -> None:
    """Send the network's training passes through the kernel."""
    layers, plain = _layers(network), network.forward

    def forward(images: Tensor) -> Tensor:
        return features(layers, images) if network.training else plain(images)

    network.forward = forward


def _layers(network: Backbone) -> list[Layer]:
    modules = list(network.modules())
    convs = [module for module in modules if isinstance(module, nn.Conv2d)]
    norms = [module for module in modules if isinstance(module, nn.BatchNorm2d)]
    if (
        type(network) not in (CifarResNet, SmallConvNet)
        or any(conv.kernel_size != (3, 3) or conv.out_channels % 16 for conv in convs)
        or any(isinstance(each, nn.Linear) or (isinstance(each, nn.Dropout) and each.p) for each in modules)
    ):
        raise ValueError("Winograd takes a CifarResNet with default options, or a SmallConvNet with widths of 16n.")
    pairs = list(enumerate(zip(convs, norms, strict=True)))
    if isinstance(network, SmallConvNet):
        return [Layer(conv, Pool.NONE if conv is convs[-1] else Pool.MAX, norm) for _, (conv, norm) in pairs]
    return [
        Layer(conv, Pool.STRIDE_2 if conv.stride == (2, 2) else Pool.NONE, norm, shortcut=index > 0 and index % 2 == 0)
        for index, (conv, norm) in pairs
    ]
