"""Network, head, perturbation and loss, and how they learn the classes of the data."""

import json
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lpl_lightning.class_aware import ClassAware, Task, task_name
from lpl_lightning.data.info import DataInfo
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.networks import Backbone, Head, LinearHead
from lpl_lightning.parts import Part
from lpl_lightning.perturbations import Perturbation


class Assembly(Part, LightningModule):
    """The parts of a classifier. They are incomplete until :meth:`bind`, or a state dict, has given them the classes.

    Attributes:
        data_info: Class names, training counts and evaluation transform, or None before they are known.
    """

    task: Task

    def __init__(self, network: nn.Module, head: Head | None, perturbation: Perturbation | None) -> None:
        super().__init__()
        for name, part, kind in (
            ("network", network, nn.Module),
            ("head", head, Head | None),
            ("perturbation", perturbation, Perturbation | None),
        ):
            if not isinstance(part, kind):
                raise LPLError(f"{name} must be a {name} instance, not {part!r}.")
        self.network, self.perturbation = network, perturbation
        self.head = LinearHead() if head is None and isinstance(network, Backbone) else head
        self.data_info: DataInfo | None = None
        # Drawn now: distributed strategies reseed before the head is built, and the head must not depend on that.
        self._head_seed = int(torch.randint(2**31, (), device="cpu")) if self.head is not None else 0

    def class_aware_parts(self) -> list[ClassAware]:
        return [part for part in self.children() if isinstance(part, ClassAware)]

    def bind(self, info: DataInfo) -> None:
        """Build the head for these classes, and give the perturbation and the loss their counts."""
        self.check_classes(info.task, info.class_names)
        if self.data_info and info.is_anonymous and len(self.data_info.class_names) >= len(info.class_names):
            info = replace(info.padded(len(self.data_info.class_names)), class_names=self.data_info.class_names)
        if self.head is not None and not hasattr(self.head, "last"):
            self._build(self.head, len(info.class_names))
        for part in self.class_aware_parts():
            part.bind(info.class_counts, info.num_samples)
        self.data_info = info

    def check_classes(self, task: Task, class_names: list[str]) -> None:
        """Refuse data or a checkpoint of another task, or with other classes than those already known."""
        if task != self.task:
            raise LPLError(
                f"{type(self).__name__} is for {task_name(self.task)} data, but this is {task_name(task)}. "
                "Use the other classifier, or the other DataModule."
            )
        if self.data_info is None or (known := self.data_info.class_names) == class_names:
            return
        other = replace(self.data_info, class_names=class_names)
        shorter = min(self.data_info, other, key=lambda info: len(info.class_names))
        if len(known) == len(class_names) and (self.data_info.is_anonymous or other.is_anonymous):
            return
        if shorter.is_anonymous and self.head is None:  # counting cannot see classes past the highest label
            return
        odd = sorted(set(known) ^ set(class_names))
        raise LPLError(
            f"The data and the trained model have different classes ({len(known)} and {len(class_names)}; "
            f"{f'only one has {listing(map(repr, odd), 5)}' if odd else 'in another order'}).\n"
            "Use the data that it was trained on, or start a new model from its network's weights."
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the logits (B, C). They are never perturbed."""
        return self.network(inputs) if self.head is None else self._through_head(self.head, inputs)[0]

    def forward_with_features(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits, and the input and the weight of the last linear layer."""
        if self.head is not None:
            return *self._through_head(self.head, inputs), self.head.last.weight
        calls: list[tuple[Tensor, Tensor, Tensor]] = []
        hooks = [
            layer.register_forward_hook(lambda layer, given, output: calls.append((output, given[0], layer.weight)))
            for layer in self.network.modules()
            if isinstance(layer, nn.Linear)
        ]
        try:
            logits = self(inputs)
        finally:
            for hook in hooks:
                hook.remove()
        if not calls or calls[-1][0].shape != logits.shape:
            raise LPLError("This perturbation needs a network that ends in nn.Linear, or one that is given a head=.")
        return logits, *calls[-1][1:]

    def inference_network(self) -> nn.Module:
        """Return network and head alone, sharing their weights with this module: the thing to export or serve."""
        return self.network if self.head is None else _NetworkWithHead(self.network, self.head).train(self.training)

    def get_extra_state(self) -> Tensor:
        # A tensor, because much of the code that handles state dicts expects nothing else in them.
        text = json.dumps(self.data_info and asdict(self.data_info))
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Any) -> None:
        if stored := json.loads(bytes(state.tolist())):
            self.bind(DataInfo(**stored))

    def _through_head(self, head: Head, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if not hasattr(head, "last"):
            raise LPLError("The classifier does not know its classes yet. Fit it, or load a checkpoint.")
        return head(self.network(inputs))

    def _build(self, head: Head, num_classes: int) -> None:
        if (width := head.in_features or getattr(self.network, "num_features", None)) is None:
            raise LPLError("The head needs the width of the network's output: pass it in_features=.")
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(self._head_seed)
            head.build(width, num_classes)
        head.to(next(self.network.parameters(), torch.zeros(0))).train(self.training)


class _NetworkWithHead(nn.Module):
    def __init__(self, network: nn.Module, head: Head) -> None:
        super().__init__()
        self.network, self.head = network, head

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.network(inputs))[0]
