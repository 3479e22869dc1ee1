"""Heads: features in, logits out. They get their parameters once the number of classes is known."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.functional.precision import without_autocast
from lpl_lightning.functional.targets import Task, one_hot
from lpl_lightning.utilities.messages import check_range
from lpl_lightning.utilities.parts import Part


class Head(Part, nn.Module):
    """A neck, then a last layer that runs outside autocast so that logits keep full precision.

    A subclass overrides :meth:`build`, and :meth:`logits` unless its last layer is linear.

    Args:
        in_features: Width of the network's output. Not needed if the network has ``num_features``.

    Attributes:
        class_scales: Factors (C,) on the logits in eval mode, which tuning fits. Other heads have None.
        class_offsets: Likewise, terms (C,) that are then added.
        task: The only task that the head suits, or None for both.
        learns_from_labels: Set it to have :meth:`observe` called with each training batch.
    """

    task: Task | None = None
    learns_from_labels: bool = False
    last: nn.Linear
    class_scales: Tensor | None
    class_offsets: Tensor | None

    def __init__(self, *, in_features: int | None = None) -> None:
        super().__init__()
        self.in_features = in_features
        self.neck: nn.Module = nn.Identity()
        self.register_buffer("class_scales", None)
        self.register_buffer("class_offsets", None)

    def build(self, in_features: int, num_classes: int) -> None:
        """Create ``self.last`` and, if there is one, ``self.neck``."""
        raise NotImplementedError

    def logits(self, features: Tensor) -> Tensor:
        return self.last(features)

    def observe(self, features: Tensor, members: Tensor) -> None:
        """Update statistics from the last layer's input, and each row's share (B, C) in each class."""

    def learn_from(self, features: Tensor, target: Tensor) -> None:
        """Pass a training batch on to :meth:`observe`. Ignored rows and unknown labels belong to no class."""
        if not self.learns_from_labels:
            return
        members = one_hot(target, self.last.out_features, features.dtype).to(features.dtype).clamp_min(0)
        with torch.no_grad(), without_autocast(features.device):
            self.observe(features, members)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits and the last layer's input."""
        features = self.neck(features).to(self.last.weight.dtype)
        with without_autocast(features.device):
            logits = self.logits(features)
        if self.class_scales is not None and not self.training:
            logits = logits * self.class_scales
        if (offsets := getattr(self, "class_offsets", None)) is not None and not self.training:  # old pickles lack it
            logits = logits + offsets
        return logits, features

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if self.class_offsets is not None:  # older heads have none
            state_dict.setdefault(f"{prefix}class_offsets", torch.zeros_like(self.class_offsets))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class LinearHead(Head):
    """One linear layer."""

    def build(self, in_features: int, num_classes: int) -> None:
        self.last = nn.Linear(in_features, num_classes)


class CosineHead(Head):
    """``scale`` times the cosine between the features and each class's weight.

    Args:
        scale: 1 gives plain cosines.
        in_features: Width of the network's output. Not needed if the network has ``num_features``.
    """

    def __init__(self, *, scale: float = 1.0, in_features: int | None = None) -> None:
        super().__init__(in_features=in_features)
        check_range("scale", scale, open_low=True)
        self.scale = scale

    def build(self, in_features: int, num_classes: int) -> None:
        self.last = nn.Linear(in_features, num_classes, bias=False)
        with torch.no_grad():
            self.last.weight.copy_(F.normalize(self.last.weight))

    def logits(self, features: Tensor) -> Tensor:
        return self.scale * F.linear(F.normalize(features), F.normalize(self.last.weight))


class NeckHead(Head):
    """The multi-label head of Wu et al. (2020): linear, BN, dropout and linear, with no activation.

    Args:
        width: Width of the neck.
        dropout: Rate before the last layer.
        in_features: Width of the network's output. Not needed if the network has ``num_features``.
    """

    def __init__(self, *, width: int = 256, dropout: float = 0.5, in_features: int | None = None) -> None:
        super().__init__(in_features=in_features)
        check_range("width", width, 1)
        check_range("dropout", dropout, 0, 1)
        self.width = width
        self.dropout = dropout

    def build(self, in_features: int, num_classes: int) -> None:
        first, self.last = nn.Linear(in_features, self.width), nn.Linear(self.width, num_classes)
        nn.init.kaiming_normal_(first.weight, mode="fan_out")
        nn.init.normal_(self.last.weight, std=0.01)
        nn.init.zeros_(first.bias)
        nn.init.zeros_(self.last.bias)
        self.neck = nn.Sequential(first, nn.BatchNorm1d(self.width), nn.Dropout(self.dropout))
