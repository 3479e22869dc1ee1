"""The interface of a perturbation."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from lpl_lightning.class_aware import ClassAware
from lpl_lightning.errors import LPLError


class Perturbation(ClassAware):
    """Changes the logits before the loss, in training mode only.

    A subclass writes ``perturb(self, logits, target)``. It gets validated logits (B, C) in float32 or float64, with
    autocast off, and int64 class indices (B,) or float 0/1 labels (B, C). ``self.counts(logits)`` has the class counts.

    Attributes:
        needs_features: Set it to receive the last layer's input and weight as ``features=`` and ``weight=``.

    Example:
        >>> class Margin(Perturbation):
        ...     task = "single_label"
        ...
        ...     def perturb(self, logits, target):
        ...         return logits - torch.nn.functional.one_hot(target, logits.shape[1]) / self.counts(logits)
        >>> Margin(class_counts=[4, 2])(torch.zeros(1, 2), torch.tensor([1]))
        tensor([[ 0.0000, -0.5000]])
    """

    needs_features: bool = False
    perturb: Callable[..., Tensor]

    def forward(
        self, logits: Tensor, target: Tensor, *, features: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Return the perturbed logits or, in eval mode, ``logits`` itself."""
        if not self.training:
            return logits
        logits, target = self.checked(logits, target)
        device = logits.device.type
        with torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext():
            if not self.needs_features:
                return self.perturb(logits, target)
            if features is None or weight is None:
                raise LPLError(
                    f"{type(self).__name__} needs the last linear layer's input and weight: pass features= and "
                    "weight=, or give the callback that layer as layer=."
                )
            return self.perturb(logits, target, features=features.to(logits.dtype), weight=weight.to(logits.dtype))

    def current_bounds(self) -> Tensor | None:
        """Return the signed bound per class, for methods that have one. Reports plot it."""
        return None
