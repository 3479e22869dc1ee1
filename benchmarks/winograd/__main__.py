"""Time the forward and backward pass of both networks with and without the kernel: python -m benchmarks.winograd"""

import copy

import torch

from benchmarks.timing import median_seconds
from benchmarks.winograd import accelerate
from lpl_lightning.networks import Backbone, CifarResNet, SmallConvNet
from lpl_lightning.utilities.hardware import cpu_has_bf16


def compare(plain: Backbone) -> None:
    fast = copy.deepcopy(plain)
    accelerate(fast)
    plain.to(memory_format=torch.channels_last)
    images = torch.randn(128, 3, 32, 32).contiguous(memory_format=torch.channels_last)

    def step(network: Backbone, bf16: bool = False) -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            features = network(images)
        features.sum().backward()

    work = {"kernel": lambda: step(fast), "float32": lambda: step(plain)}
    if cpu_has_bf16():
        work["bf16"] = lambda: step(plain, bf16=True)
    seconds = median_seconds(work, rounds=9)
    for name, own in seconds.items():
        print(f"{type(plain).__name__}, {name}: {own:.3f} s, {own / seconds['kernel']:.1f}× the kernel's time")


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare(CifarResNet(32))
    compare(SmallConvNet())
