"""Learning-rate schedules that take their length from the Trainer."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from lpl_lightning.utilities.messages import check_choice, check_range
from lpl_lightning.utilities.parts import Part

Interval = Literal["step", "epoch"]


class Schedule(Part):
    """A factor on the optimiser's learning rate, constant here, after a linear warm-up. Subclasses write :meth:`decay`.

    Args:
        interval: Change the rate every ``"step"`` or every ``"epoch"``.
        warmup_epochs: Length of a warm-up in which epoch e gets ``(e + 1)/warmup_epochs``, or its per-step form.
        warmup_steps: Length of a warm-up that starts at ``warmup_factor`` and changes with every step.
        warmup_factor: The factor at step 0 of ``warmup_steps``.
    """

    def __init__(
        self, *, interval: Interval = "step", warmup_epochs: int = 0, warmup_steps: int = 0, warmup_factor: float = 0.0
    ) -> None:
        check_choice("interval", interval, "step", "epoch")
        check_range("warmup_epochs", warmup_epochs)
        check_range("warmup_steps", warmup_steps)
        check_range("warmup_factor", warmup_factor, 0, 1)
        self.interval = interval
        self.warmup_epochs = warmup_epochs
        self.warmup_steps = warmup_steps
        self.warmup_factor = warmup_factor

    def decay(self, epoch: float, epochs: float) -> float:
        """Return the factor at this point of the run, warm-up aside."""
        return 1.0

    def factor(self, step: int, steps_per_epoch: int, total_steps: float) -> float:
        tick = steps_per_epoch if self.interval == "epoch" else 1
        held = step // tick * tick
        factor = self.decay(held / steps_per_epoch, total_steps / steps_per_epoch)
        if self.warmup_epochs:
            factor *= min(1.0, (held + tick) / (self.warmup_epochs * steps_per_epoch))
        if step < self.warmup_steps:
            factor *= self.warmup_factor + (1 - self.warmup_factor) * step / self.warmup_steps
        return factor

    def configure(self, optimizer: Optimizer, steps_per_epoch: int, total_steps: float) -> dict[str, Any]:
        """Return Lightning's ``lr_scheduler`` dictionary."""
        scheduler = LambdaLR(optimizer, lambda step: self.factor(step, steps_per_epoch, total_steps))
        return {"scheduler": scheduler, "interval": "step"}


class Cosine(Schedule):
    """Half a cosine from the optimiser's rate down to 0 at the end of the run. Arguments as for :class:`Schedule`."""

    def decay(self, epoch: float, epochs: float) -> float:
        return _cosine(1, 0, epoch / epochs)


class MultiStep(Schedule):
    """Multiply the rate by ``gamma`` at the start of each of the epochs ``milestones``, counted from 0.

    Args:
        milestones: The epochs.
        gamma: The factor.
        **kwargs: The arguments of :class:`Schedule`.
    """

    def __init__(self, milestones: Sequence[int], *, gamma: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("gamma", gamma)
        self.milestones = tuple(milestones)
        self.gamma = gamma

    def decay(self, epoch: float, epochs: float) -> float:
        return self.gamma ** sum(epoch >= milestone for milestone in self.milestones)


class OneCycle(Schedule):
    """Rise from 1/25 of the optimiser's rate to all of it, then fall to 0, both along a cosine.

    Args:
        warmup_fraction: Share of the run spent rising.
    """

    def __init__(self, *, warmup_fraction: float = 0.1) -> None:
        super().__init__()
        check_range("warmup_fraction", warmup_fraction, 0, 0.99)
        self.warmup_fraction = warmup_fraction

    def decay(self, epoch: float, epochs: float) -> float:
        done = epoch / epochs
        peak = self.warmup_fraction
        if done < peak:
            return _cosine(1 / 25, 1, done / peak)
        return _cosine(1, 0, (done - peak) / (1 - peak))


class TorchScheduler(Schedule):
    """Any of PyTorch's schedulers.

    Args:
        scheduler: Makes it from the optimiser.
        interval: Step it every ``"step"`` or every ``"epoch"``.
        monitor: The logged value that ``ReduceLROnPlateau`` watches, such as ``val/loss``.
    """

    def __init__(
        self, scheduler: Callable[[Optimizer], LRScheduler], *, interval: Interval = "epoch", monitor: str | None = None
    ) -> None:
        super().__init__(interval=interval)
        self.scheduler = scheduler
        self.monitor = monitor

    def configure(self, optimizer: Optimizer, steps_per_epoch: int, total_steps: float) -> dict[str, Any]:
        scheduler = self.scheduler(optimizer)
        monitor = self.monitor or getattr(scheduler, "monitor", None)
        config: dict[str, Any] = {"scheduler": scheduler, "interval": self.interval}
        if monitor:
            config["monitor"] = monitor
        return config


def _cosine(start: float, end: float, done: float) -> float:
    return end + (start - end) * (1 + math.cos(math.pi * min(1.0, done))) / 2
