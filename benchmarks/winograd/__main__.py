"""Time the forward and backward pass of both networks with and without the kernel: python -m benchmarks.winograd"""

import copy

import torch

from benchmarks.timing import median_seconds
from benchmarks.winograd import accelerate
from lpl_lightning.networks import Backbone, CifarResNet, SmallConvNet


def compare(plain: Backbone) -> None:
    accelerate(fast := copy.deepcopy(plain))
    images = torch.randn(128, 3, 32, 32)
    work = {"PyTorch": lambda: plain(images).sum().backward(), "kernel": lambda: fast(images).sum().backward()}
    before, after = median_seconds(work, rounds=9).values()
    print(f"{type(plain).__name__}: PyTorch {before:.3f} s, kernel {after:.3f} s, {before / after:.1f}× as fast")


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare(CifarResNet(32))
    compare(SmallConvNet())
