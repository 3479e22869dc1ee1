"""ISDA (Wang et al., "Implicit semantic data augmentation for deep networks", 2019)."""

import math
from typing import Literal

import torch
from torch import Tensor

from lpl_lightning.class_aware import Counts
from lpl_lightning.distributed import global_batch
from lpl_lightning.errors import LPLError, check_choice, check_range
from lpl_lightning.functional import targets
from lpl_lightning.functional.slots import class_slots
from lpl_lightning.perturbations.base import Perturbation

_ROWS_AT_ONCE = 128  # caps the rows x D x D outer products, however large the global batch


class ISDA(Perturbation):
    """Add ``½λ·(w_j - w_y)ᵀ Σ_y (w_j - w_y)`` to logit j of a sample of class y.

    Σ_y is the covariance of all features of class y seen so far, this global batch included. Gradients reach the
    weights w, not Σ. Call it with ``features=`` (B, D) and ``weight=`` (C, D).

    Args:
        class_counts: Only checked against the number of logits.
        strength: λ₀.
        ramp: Use λ = λ₀·progress instead of λ₀. Outside a Trainer, call :meth:`set_progress` every epoch.
        covariance: ``"full"`` stores C·D² numbers and ``"diagonal"`` C·D.
        max_gigabytes: Refuse to allocate a larger covariance.

    Example:
        >>> features, weight = torch.tensor([[-1.0], [1.0]]), torch.tensor([[0.0], [2.0]])
        >>> ISDA(ramp=False)(torch.zeros(2, 2), torch.tensor([0, 0]), features=features, weight=weight)
        tensor([[0., 1.],
                [0., 1.]])
    """

    task = "single_label"
    needs_counts = False
    needs_features = True
    takes_ignored = True
    rows: Tensor
    mean: Tensor
    squares: Tensor  # summed squared deviations: Σ times rows

    def __init__(
        self,
        class_counts: Counts | None = None,
        *,
        strength: float = 0.5,
        ramp: bool = True,
        covariance: Literal["full", "diagonal"] = "full",
        max_gigabytes: float = 1.5,
    ) -> None:
        super().__init__(class_counts)
        check_range("strength", strength)
        check_choice("covariance", covariance, "full", "diagonal")
        self.strength = strength
        self.ramp = ramp
        self.covariance = covariance
        self.max_gigabytes = max_gigabytes
        self.register_buffer("rows", torch.zeros(0, dtype=torch.long))
        self.register_buffer("mean", torch.zeros(0))
        self.register_buffer("squares", torch.zeros(0))

    def size_for(self, num_features: int | None, num_classes: int, like: Tensor) -> None:
        if num_features is None or self.mean.shape == (num_classes, num_features):
            return
        shape = [num_classes, num_features]
        if self.covariance == "full":
            shape.append(num_features)
        dtype = torch.promote_types(like.dtype, torch.float32)
        gigabytes = math.prod(shape) * dtype.itemsize / 1e9
        if gigabytes > self.max_gigabytes:
            raise LPLError(
                f"ISDA's covariance for {num_classes} classes and {num_features} features needs {gigabytes:.1f} GB. "
                f"Use covariance='diagonal', or raise max_gigabytes from {self.max_gigabytes}."
            )
        self.rows = like.new_zeros(num_classes, dtype=torch.long)
        self.mean = like.new_zeros(num_classes, num_features, dtype=dtype)
        self.squares = like.new_zeros(shape, dtype=dtype)

    def perturb(self, logits: Tensor, target: Tensor, *, features: Tensor, weight: Tensor) -> Tensor:
        if weight.ndim != 2 or len(weight) != logits.shape[1] or features.shape != (len(logits), weight.shape[1]):
            raise LPLError(
                f"For logits {tuple(logits.shape)} ISDA needs features (batch, D) and a weight (classes, D), "
                f"not {tuple(features.shape)} and {tuple(weight.shape)}."
            )
        if not self.rows.numel():
            self.size_for(weight.shape[1], len(weight), weight)
        all_features, all_labels, _ = global_batch(features, target)
        self._update(all_features, all_labels)
        present, slot = self._slots(target.clamp_min(0))
        strength = self.strength
        if self.ramp:
            strength *= self.progress
        rows = self.rows[present].clamp_min(1).unsqueeze(1)
        shift = 0.5 * strength * self._spread(present, weight) / rows
        return logits + shift[slot]

    def _slots(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return each slot's class and each row's slot. The CPU can skip the empty slots without waiting."""
        if targets.is_free_to_read(target):
            return target.unique(return_inverse=True)
        return class_slots(target, len(self.rows))

    def _spread(self, classes: Tensor, weight: Tensor) -> Tensor:
        """Return ``(w_j - w_y)ᵀ squares_y (w_j - w_y)`` for each y of ``classes`` and every j."""
        squares = self.squares[classes]
        own = weight[classes]
        if self.covariance == "full":
            difference = weight - own.unsqueeze(1)
            return (difference.bmm(squares) * difference).sum(2)
        spread = squares @ weight.square().T - 2 * (squares * own) @ weight.T
        return spread - spread.gather(1, classes.unsqueeze(1))  # adds the constant term of the square

    def _update(self, features: Tensor, target: Tensor) -> None:
        """Merge the batch into each class's statistics by the pairwise update of Chan, Golub and LeVeque."""
        self.mean = self.mean.to(features)
        self.squares = self.squares.to(features)
        self.rows = self.rows.to(features.device)
        ignored = (target == targets.IGNORE_INDEX).unsqueeze(1)
        kept = (~ignored).to(features)
        target = target.clamp_min(0)
        features = features.masked_fill(ignored, 0)
        present, slot = self._slots(target)
        old = self.rows[present].to(features).unsqueeze(1)
        added = torch.zeros_like(old).index_add_(0, slot, kept)  # 0 in an empty slot, which so changes nothing
        total = (old + added).clamp_min(1)
        batch_sum = features.new_zeros(len(present), features.shape[1]).index_add_(0, slot, features)
        batch_mean = batch_sum / added.clamp_min(1)
        shift = batch_mean - self.mean[present]
        within_batch = (features - batch_mean[slot]) * kept
        between_means = shift * (old * added / total).sqrt()
        self._add_squares(within_batch, target)
        self._add_squares(between_means, present)
        self.mean.index_add_(0, present, shift * added / total)
        new_rows = features.new_zeros(len(self.rows)).index_add_(0, present, added.squeeze(1))
        self.rows += new_rows.long()

    def _add_squares(self, deviations: Tensor, owners: Tensor) -> None:
        for rows, classes in zip(deviations.split(_ROWS_AT_ONCE), owners.split(_ROWS_AT_ONCE), strict=True):
            if self.covariance == "full":
                self.squares.index_add_(0, classes, rows.unsqueeze(2) * rows.unsqueeze(1))
            else:
                self.squares.index_add_(0, classes, rows.square())
