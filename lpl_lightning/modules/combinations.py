"""Which of a classifier's parts go together."""

from typing import TYPE_CHECKING, Any

from lpl_lightning.class_aware import task_name
from lpl_lightning.errors import LPLError

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier


def check_instance(name: str, value: object, kind: Any) -> None:
    if not isinstance(value, kind):
        raise LPLError(f"{name} must be a {name} instance, not {value!r}.")


def check_parts(model: "Classifier") -> None:
    """Refuse parts that do not suit the task, or each other."""
    if model.mixing is not None:
        _check_mixing(model)
    if model.second_stage is not None:
        _check_second_stage(model)
    if model.tuning is not None and getattr(model.loss, "needs_clean_batch", False):
        raise LPLError(
            f"{type(model.loss).__name__} needs validation images in every step, but tuning fits the head on cached "
            "features.\nUse a recipe that trains the whole network, such as long_tail."
        )
    head = model.head
    if head is not None and head.task not in (None, model.task):
        raise LPLError(
            f"{type(head).__name__} is a {task_name(str(head.task))} head, but the data is {task_name(model.task)}."
        )
    for part in model.class_aware_parts():
        part.check_task(model.task)
        if model.mixing is not None:
            part.check_takes_soft_targets()


def _check_mixing(model: "Classifier") -> None:
    if model.task != "single_label":
        raise LPLError("Mixup and CutMix are for single-label data. Leave out mixing=, or its overlay.")
    if model.tuning is not None and model.adapters is None:
        raise LPLError(
            "Mixup and CutMix need epochs on images, but tuning without adapters fits the head on cached features.\n"
            "Use --config photos_adapt (in Python, adapters=Adapters()), or leave the mixing out."
        )


def _check_second_stage(model: "Classifier") -> None:
    if model.task != "single_label":
        raise LPLError("The second stage is for single-label data. Leave out second_stage=, or its overlay.")
    if model.tuning is not None:
        raise LPLError("Tuning already fits the head alone. Leave out second_stage=, or its overlay.")
    if model.head is None:
        raise LPLError("The second stage retrains the head. Let the network give features, and add a head=.")
