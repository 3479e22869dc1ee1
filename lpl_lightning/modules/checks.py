"""Which of a classifier's parts go together."""

from typing import Any

from torch import nn

from lpl_lightning.decisions.rule import Decisions
from lpl_lightning.functional.targets import Task, task_name
from lpl_lightning.networks import Head
from lpl_lightning.networks.adapters import Adapters
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.utilities.errors import LPLError, check_range

_KINDS: dict[str, Any] = {
    "network": nn.Module,
    "head": Head | None,
    "perturbation": Perturbation | None,
    "tuning": HeadTuning | None,
    "adapters": Adapters | None,
    "decisions": Decisions | None,
    "mixing": Mixing | None,
    "averaging": MovingAverage | None,
    "second_stage": SecondStage | None,
}


def check_arguments(task: Task, arguments: dict[str, Any]) -> None:
    """Refuse arguments of the constructor that are of the wrong kind."""
    for name, kind in _KINDS.items():
        if not isinstance(arguments[name], kind):
            raise LPLError(f"{name} must be a {name} instance, not {arguments[name]!r}.")
    if arguments["lr"] is not None:
        check_range("lr", arguments["lr"])
    if arguments["optimizer"] is not None and not callable(arguments["optimizer"]):
        raise LPLError("optimizer must make the optimiser, as in functools.partial(torch.optim.SGD, lr=0.1).")
    if arguments["unknown_targets"] and task != "multi_label":
        raise LPLError("unknown_targets is for multi-label data. To leave a sample out, give it the class -100.")
    if arguments["second_stage"] is not None and task != "single_label":
        raise LPLError("The second stage is for single-label data. Leave out second_stage=, or its overlay.")
    if arguments["mixing"] is not None and task != "single_label":
        raise LPLError("Mixup and CutMix are for single-label data. Leave out mixing=, or its overlay.")


def check_parts(model: Any) -> None:
    head = model.head
    if model.second_stage is not None and head is None:
        raise LPLError("The second stage retrains the head. Let the network give features, and add a head=.")
    if head is not None and head.task not in (None, model.task):
        raise LPLError(
            f"{type(head).__name__} is a {task_name(head.task)} head, but the data is {task_name(model.task)}."
        )
    for part in model.class_aware_parts():
        part.check_task(model.task)
        if model.mixing is not None:
            part.check_takes_soft_targets()


def check_loss_takes_unknown(loss: nn.Module) -> None:
    if type(loss).__module__.startswith("torch.nn."):
        raise LPLError(
            f"{type(loss).__name__} would train on unknown labels as if they were -1. "
            "Use a loss of lpl_lightning.losses, such as BCE, which leaves them out."
        )
