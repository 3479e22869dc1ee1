"""Putting a classifier together: which parts go with each other, with the network and with the classes."""

import json
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.data.catalog import plain_name, same_names
from lpl_lightning.data.info import DataInfo
from lpl_lightning.decisions.rule import Decisions
from lpl_lightning.functional.targets import Task, task_name
from lpl_lightning.networks import Adapters, Head
from lpl_lightning.networks.pretrained import PretrainedBackbone
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.training.sharpness import SharpnessAware
from lpl_lightning.utilities.messages import LPLError, check_range, listing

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
    "sharpness": SharpnessAware | None,
}


def check_arguments(task: Task, arguments: dict[str, Any]) -> None:
    """Refuse arguments of the constructor that are of the wrong kind."""
    for name, kind in _KINDS.items():
        if not isinstance(arguments[name], kind):
            raise LPLError(f"{name} must be a {name} instance, not {arguments[name]!r}.")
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


def check_same_classes(trained: DataInfo, class_names: list[str], *, has_head: bool) -> None:
    """Refuse other classes than those that a model was trained on."""
    known = trained.class_names
    if same_names(known, class_names):
        return
    other = replace(trained, class_names=class_names)
    if len(known) == len(class_names) and (trained.is_anonymous or other.is_anonymous):
        return
    shorter = other if len(class_names) < len(known) else trained
    if shorter.is_anonymous and not has_head:  # counting cannot see classes past the highest label
        return
    odd = sorted(set(map(plain_name, known)) ^ set(map(plain_name, class_names)))
    difference = f"only one has {listing(map(repr, odd), 5)}" if odd else "in another order"
    cure = "Use the data that it was trained on, or start a new model from its network's weights."
    if not odd and set(known) != set(class_names):  # the data was read before the checkpoint's spelling was known
        cure = "Build the model with load_from_checkpoint(path), so that a new DataModule takes its order."
    raise LPLError(
        f"The data and the trained model have different classes ({len(known)} and {len(class_names)}; {difference}).\n"
        f"{cure}"
    )


def with_known_names(info: DataInfo, known: DataInfo | None) -> DataInfo:
    """Give counted data, which has only indices, the names and any further classes that the model already has."""
    if known is None or not info.is_anonymous or len(known.class_names) < len(info.class_names):
        return info
    return replace(info.padded(len(known.class_names)), class_names=known.class_names)


def with_width_of(logits: Tensor, info: DataInfo) -> DataInfo:
    """Append the classes that counting could not see, because no training sample has them. Refuse any other width."""
    width = logits.shape[1]
    if info.is_anonymous and info.task == "single_label" and width > len(info.class_names):
        return info.padded(width)
    cure = "Resize its last layer, or let it give features to a head=."
    if width == 1 and len(info.class_names) == 2:
        cure = "Give it two, or use MultiLabelClassifier with MultiLabelLPL."
    raise LPLError(
        f"The network gives {width} logits, but the data has {len(info.class_names)} classes "
        f"(the last is {info.class_names[-1]!r}). {cure}"
    )


def freeze(network: nn.Module, adapters: Adapters | None) -> None:
    """Leave nothing of the network to train but the adapters, if there are any."""
    if getattr(network, "has_adapters", False):
        raise LPLError("This network has another model's adapters in it. Make a new one for each model.")
    network.requires_grad_(False).eval()
    if adapters is not None:
        adapters.attach(network)


def last_layer(network: nn.Module, head: Head | None, num_classes: int) -> nn.Linear | None:
    """Return the layer that gives the logits, or None if only running the network would tell its width."""
    if head is not None:
        return head.last
    layers = [
        layer for layer in network.modules() if isinstance(layer, nn.Linear) and layer.out_features == num_classes
    ]
    return layers[-1] if len({layer.in_features for layer in layers}) == 1 else None


def count_buffers(model: nn.Module) -> dict[str, Tensor]:
    """Return, by name, the buffers in which binding has put the training data's counts."""
    parts = [(name, part) for name, part in model.named_modules() if isinstance(part, ClassAware)]
    kinds = ("class_counts", "num_samples", "unknown_counts")
    return {f"{name}.{kind}": getattr(part, kind) for name, part in parts for kind in kinds}


def load_pretrained_weights(model: nn.Module) -> None:
    """Let every backbone that has put it off load its weights."""
    for network in model.modules():
        if isinstance(network, PretrainedBackbone):
            network.load_pretrained()


def info_as_tensor(info: DataInfo | None, **extras: Any) -> Tensor:
    """Encode it for a state dict. Much of the code that handles those expects nothing but tensors in them."""
    stored = None if info is None else asdict(info)
    if stored is not None:
        stored |= {name: value for name, value in extras.items() if value is not None}
    text = json.dumps(stored)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def info_from_tensor(encoded: Tensor) -> tuple[DataInfo | None, dict[str, Any]]:
    """Invert :func:`info_as_tensor`."""
    stored = json.loads(bytes(encoded.tolist()))
    if stored is None:
        return None, {}
    own = {field.name: stored.pop(field.name) for field in fields(DataInfo) if field.name in stored}
    return DataInfo(**own), stored
