"""Cost of a whole ResNet-32 training step (batch 128, 100 classes) with each method, against cross-entropy.

    python benchmarks/step_cost.py

A method changes only what lies between the features and their gradient. That part is a small share of the step, less
than the step varies by itself, so it is also timed alone and set against the whole.
"""

from collections.abc import Callable

import torch
from timing import median_seconds
from torch import Tensor

from lpl_lightning.losses import CrossEntropy, Focal
from lpl_lightning.networks import CifarResNet, CosineHead, LinearHead
from lpl_lightning.perturbations import ISDA, LDAM, LPL, Compose, LogitAdjustment
from lpl_lightning.utilities.compat import cpu_has_bf16

BF16 = cpu_has_bf16()
COUNTS = (500 * 0.01 ** torch.linspace(0, 1, 100)).long()
METHODS = {
    "cross-entropy": (LinearHead(), [], CrossEntropy()),
    "class-balanced": (LinearHead(), [], CrossEntropy(COUNTS, beta=0.9999)),
    "focal": (LinearHead(), [], Focal()),
    "LDAM-DRW": (CosineHead(), [LDAM()], CrossEntropy(COUNTS, beta=0.9999)),
    "ISDA": (LinearHead(), [ISDA()], CrossEntropy()),
    "LA": (LinearHead(), [LogitAdjustment()], CrossEntropy()),
    "LPL": (LinearHead(), [LPL()], CrossEntropy()),
    "LA+LPL": (LinearHead(), [LogitAdjustment(), LPL(head_scale=0.2)], CrossEntropy()),
}


def step_of(name: str, features: Callable[[], Tensor], parameters: list[Tensor], target: Tensor) -> Callable[[], None]:
    head, members, loss = METHODS[name]
    head.build(64, 100)
    perturbation = Compose(members, class_counts=COUNTS)
    optimizer = torch.optim.SGD([*parameters, *head.parameters()], lr=1e-4, momentum=0.9, weight_decay=5e-4)

    def step() -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=BF16):
            logits, inputs = head(features())
            value = loss(perturbation(logits, target, features=inputs, weight=head.last.weight), target)
        optimizer.zero_grad()
        value.backward()
        optimizer.step()

    return step


def main() -> None:
    torch.manual_seed(0)
    network, images, features = CifarResNet(32), torch.randn(128, 3, 32, 32), torch.randn(128, 64, requires_grad=True)
    target = torch.multinomial(COUNTS.float(), 128, replacement=True)
    steps = {name: step_of(name, lambda: network(images), list(network.parameters()), target) for name in METHODS}
    whole = median_seconds(steps, rounds=9)
    alone = median_seconds({name: step_of(name, lambda: features, [features], target) for name in METHODS}, 15, 20)
    base = whole["cross-entropy"]
    print(f"{torch.get_num_threads()} thread(s), {'bf16' if BF16 else 'float32'}, cross-entropy {base:.3f} s per step")
    print("| method | whole step | from the part alone |")
    for name in METHODS:
        print(f"| {name} | {whole[name] / base:.3f}× | {1 + (alone[name] - alone['cross-entropy']) / base:.4f}× |")


if __name__ == "__main__":
    main()
