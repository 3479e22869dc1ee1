"""A backbone's forward and backward pass in training, as a chain of calls to the kernel."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.winograd.kernel import Kernel, Pool, compiled


@dataclass(frozen=True)
class Layer:
    """Convolution, pooling, batch norm and ReLU. ``shortcut`` adds the previous layer's input before the ReLU."""

    conv: nn.Conv2d
    pool: Pool
    norm: nn.BatchNorm2d
    shortcut: bool = False

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.conv.weight, self.norm.weight, self.norm.bias


@dataclass
class _Saved:
    """What a layer's backward pass needs. Its input is relu(affine[0] * x + affine[1] + shortcut)."""

    kernel: Kernel
    x: Tensor
    affine: Tensor | None
    activation: Tensor | None
    out: Tensor
    winner: Tensor | None
    norm: Tensor


def features(layers: list[Layer], images: Tensor) -> Tensor:
    """Run the layers on images (B, 3, S, S) and average over the pixels. The images get no gradient."""
    if images.shape[1:] != (3, images.shape[2], images.shape[2]) or images.dtype != torch.float32 or not images.is_cpu:
        raise ValueError(f"Expected square float32 RGB images on the CPU, not {images.dtype} {tuple(images.shape)}.")
    return _Chain.apply(layers, images, *(each for layer in layers for each in layer.parameters))


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layers: list[Layer], images: Tensor, *parameters: Tensor) -> Tensor:
        x, affine, shortcut, saved = F.pad(images.permute(0, 2, 3, 1), (0, 13)).contiguous(), None, None, []
        for index, layer in enumerate(layers):
            keep = shortcut is not None or _feeds_shortcut(layers, index)
            own = _forward(layer, x, affine, shortcut, keep)
            saved.append(own)
            x, affine = own.out, own.norm
            shortcut = _shrink(saved[-2].activation, x) if layer.shortcut else None
        last = torch.addcmul(affine[1], x, affine[0])
        ctx.layers, ctx.saved, ctx.last = layers, saved, (last if shortcut is None else last.add_(shortcut)).relu_()
        return ctx.last.mean((1, 2))

    @staticmethod
    def backward(ctx: Any, features_grad: Tensor) -> tuple[Tensor | None, ...]:
        layers, saved = ctx.layers, ctx.saved
        grad = ctx.last.sign_().mul_(features_grad[:, None, None] / ctx.last.shape[1] ** 2)
        sums = torch.stack([grad.sum((0, 1, 2)), (grad * saved[-1].out).sum((0, 1, 2))]).double()
        later_grad, parameter_grads = None, []
        for index in reversed(range(len(layers))):
            own = saved.pop()
            shortcut_grad = _grow(later_grad, own.x) if _feeds_shortcut(layers, index) else None
            later_grad, (grad, sums, own_grads) = grad, _backward(layers[index], own, grad, sums, shortcut_grad)
            parameter_grads[:0] = own_grads
        return None, None, *parameter_grads


def _feeds_shortcut(layers: list[Layer], index: int) -> bool:
    return index + 1 < len(layers) and layers[index + 1].shortcut


def _forward(layer: Layer, x: Tensor, affine: Tensor | None, shortcut: Tensor | None, keep: bool) -> _Saved:
    (batch, side, _, _), conv, bn = x.shape, layer.conv, layer.norm
    kernel = compiled(side, conv.in_channels, conv.out_channels, layer.pool)
    side //= 2 if layer.pool else 1
    out, norm = x.new_empty(batch, side, side, conv.out_channels), x.new_empty(4, conv.out_channels)
    activation = torch.empty_like(x) if keep else None
    winner = torch.empty_like(out, dtype=torch.int32) if layer.pool == Pool.MAX else None
    state = bn.weight, bn.bias, bn.running_mean, bn.running_var, bn.momentum, bn.eps
    kernel("forward", x, affine, shortcut, conv.weight, activation, out, winner, norm, *state)
    bn.num_batches_tracked.add_(1)
    return _Saved(kernel, x, affine, activation, out, winner, norm)


def _backward(
    layer: Layer, own: _Saved, grad: Tensor, sums: Tensor, shortcut_grad: Tensor | None
) -> tuple[Tensor | None, Tensor, list[Tensor]]:
    """From the gradient before this layer's ReLU and its sums, give the previous layer's and the parameters'."""
    x_grad, x_sums = None if own.affine is None else torch.empty_like(own.x), sums.new_zeros(2, own.x.shape[3])
    parameter_grads = [torch.empty_like(each) for each in layer.parameters]
    saved = own.x, own.affine, own.activation, layer.conv.weight, own.out, own.winner, own.norm
    own.kernel("backward", *saved, grad, sums, shortcut_grad, x_grad, x_sums, *parameter_grads)
    return x_grad, x_sums, parameter_grads


def _shrink(source: Tensor, like: Tensor) -> Tensor:
    """The padded shortcut: every second pixel, between zero channels."""
    margin = source.shape[3] // 2
    return source if source.shape == like.shape else F.pad(source[:, ::2, ::2], (margin, margin)).contiguous()


def _grow(grad: Tensor, like: Tensor) -> Tensor:
    """The transpose of :func:`_shrink`."""
    if grad.shape == like.shape:
        return grad
    grown, margin = torch.zeros_like(like), like.shape[3] // 2
    grown[:, ::2, ::2] = grad[..., margin:-margin]
    return grown
