"""Which of a classifier's parts go together."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from lpl_lightning.class_aware import ClassAware, Task, task_name
from lpl_lightning.errors import LPLError
from lpl_lightning.networks import Head


def check_instance(name: str, value: object, kind: Any) -> None:
    if not isinstance(value, kind):
        raise LPLError(f"{name} must be a {name} instance, not {value!r}.")


def check_task(task: Task, head: Head | None, parts: Iterable[ClassAware]) -> None:
    if head is not None and head.task not in (None, task):
        raise LPLError(
            f"{type(head).__name__} is a {task_name(str(head.task))} head, but the data is {task_name(task)}."
        )
    for part in parts:
        part.check_task(task)


def check_tuned_loss(loss: nn.Module) -> None:
    if getattr(loss, "needs_clean_batch", False):
        raise LPLError(
            f"{type(loss).__name__} needs validation images in every step, but tuning fits the head on cached "
            "features.\nUse a recipe that trains the whole network, such as long_tail."
        )


def check_loss_takes_unknown(loss: nn.Module) -> None:
    if type(loss).__module__.startswith("torch.nn."):
        raise LPLError(
            f"{type(loss).__name__} would train on unknown labels as if they were -1. "
            "Use a loss of lpl_lightning.losses, such as BCE, which leaves them out."
        )


def check_mixing(task: Task, parts: Iterable[ClassAware], *, has_epochs: bool) -> None:
    if task != "single_label":
        raise LPLError("Mixup and CutMix are for single-label data. Leave out mixing=, or its overlay.")
    if not has_epochs:
        raise LPLError(
            "Mixup and CutMix need epochs on images, but tuning without adapters fits the head on cached features.\n"
            "Use --config photos_adapt (in Python, adapters=Adapters()), or leave the mixing out."
        )
    for part in parts:
        part.check_takes_soft_targets()


def check_second_stage(task: Task, head: Head | None, *, tuned: bool) -> None:
    if task != "single_label":
        raise LPLError("The second stage is for single-label data. Leave out second_stage=, or its overlay.")
    if tuned:
        raise LPLError("Tuning already fits the head alone. Leave out second_stage=, or its overlay.")
    if head is None:
        raise LPLError("The second stage retrains the head. Let the network give features, and add a head=.")
