"""Cost of the perturbed loss and its backward pass, against plain cross-entropy and a dense step-by-step solver.

python benchmarks/solver.py
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from timing import median_seconds
from torch import Tensor

from lpl_lightning.functional import class_perturbation
from lpl_lightning.perturbations import LPL


def dense_steps(logits: Tensor, target: Tensor, bounds: Tensor, step_size: float = 0.1) -> Tensor:
    """Unit steps on a classes × classes table of shifts: the direct reading of the paper."""
    shifts, steps = logits.new_zeros(len(bounds), len(bounds)), (bounds.abs() / step_size + 1e-6).floor()
    own = F.one_hot(target, len(bounds))
    for step in range(int(steps.max())):
        gradient = torch.zeros_like(shifts).index_add_(0, target, (logits + shifts[target]).softmax(1) - own)
        shifts += (step_size * bounds.sign() * (step < steps)).unsqueeze(1) * F.normalize(gradient)
    return shifts[target]


def peak_bytes(function: Callable[[], object]) -> int:
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        function()
    changes = [(e.start_ns(), e.nbytes()) for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return int(torch.tensor([size for _, size in sorted(changes)]).cumsum(0).max())


def measure(batch: int, classes: int) -> str:
    counts = (1000 * 0.01 ** torch.linspace(0, 1, classes)).long()
    target = torch.multinomial(counts.float(), batch, replacement=True)
    logits = (2 * torch.randn(batch, classes) + 4 * F.one_hot(target, classes)).requires_grad_()
    lpl = LPL(counts)
    bounds = lpl.current_bounds()

    def step(perturb: Callable[[], Tensor]) -> Callable[[], object]:
        return lambda: torch.autograd.grad(F.cross_entropy(perturb(), target), logits)

    work = {"plain": step(lambda: logits), "lpl": step(lambda: lpl(logits, target))}
    seconds = median_seconds(work, rounds=21, repeats=max(1, 2_000_000 // logits.numel()))
    dense = {"dense": step(lambda: logits + dense_steps(logits.detach(), target, bounds))}
    seconds |= median_seconds(dense, rounds=1 if classes > 1000 else 5)
    memory = peak_bytes(work["lpl"]) / peak_bytes(work["plain"])
    with torch.no_grad():
        fast, slow = (
            F.cross_entropy(logits + delta, target, reduction="none")
            - F.cross_entropy(logits, target, reduction="none")
            for delta in (
                class_perturbation(logits, target, 3 * bounds.sign()),
                class_perturbation(logits, target, 3 * bounds.sign(), solver="unit_steps", step_size=3 / 50),
            )
        )
    return (
        f"| {batch} × {classes} | {1e3 * seconds['plain']:.3f} ms | {seconds['lpl'] / seconds['plain']:.1f}× | "
        f"{seconds['dense'] / seconds['plain']:.0f}× | {memory:.1f}× | {fast.abs().sum() / slow.abs().sum():.1%} |"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"{torch.get_num_threads()} thread(s)")
    print(
        "| batch × classes | cross-entropy | LPL | dense steps | LPL's peak memory | loss change, of 50 unit steps' |"
    )
    for shape in ((128, 100), (256, 1000), (512, 8142)):
        print(measure(*shape), flush=True)
