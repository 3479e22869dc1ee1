"""The interface of a perturbation."""

from collections.abc import Callable

import torch
from torch import Tensor

from lpl_lightning.functional.precision import without_autocast
from lpl_lightning.functional.targets import spread_over
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.utilities.messages import LPLError


class Perturbation(ClassAware):
    """Changes the logits before the loss, in training mode only.

    A subclass writes ``perturb(self, logits, target)``. It gets validated logits (B, C) in float32 or float64, with
    autocast off, and int64 class indices (B,) or float 0/1 labels (B, C). ``self.counts(logits)`` has the class counts.
    Rows with class index -100 and unknown cells (see :meth:`declare_unknown`) keep their logits. A single-label
    method that sets ``takes_soft_targets`` also gets soft targets (B, C).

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
        shape = logits.shape
        logits, target = self.checked(logits, target)
        ignored = self.ignored(target)
        if ignored is not None and not self.takes_ignored and not self.is_soft(target):
            target = target.masked_fill(ignored, 0)
        extras = self._last_layer(features, weight, logits.dtype)
        with without_autocast(logits.device):
            perturbed = self.perturb(logits, target, **extras)
        if ignored is not None:
            perturbed = torch.where(spread_over(ignored, logits), logits, perturbed)
        if len(shape) == 1:
            return perturbed.squeeze(1)
        return perturbed

    def current_bounds(self) -> Tensor | None:
        """Return the signed bound per class, for methods that have one. Reports plot it."""
        return None

    def _last_layer(self, features: Tensor | None, weight: Tensor | None, dtype: torch.dtype) -> dict[str, Tensor]:
        if not self.needs_features:
            return {}
        if features is None or weight is None:
            raise LPLError(
                f"{type(self).__name__} needs the last linear layer's input and weight: pass features= and "
                "weight=, or give the callback that layer as layer=."
            )
        return {"features": features.to(dtype), "weight": weight.to(dtype)}
