"""Implicit semantic data augmentation."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lpl_lightning.functional import targets
from lpl_lightning.functional.solvers import class_slots
from lpl_lightning.functional.targets import IGNORE_INDEX, Counts, nonzero_divisor, pairs_of
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.distributed import global_batch
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range

_ROWS_AT_ONCE = 128  # caps the rows x D x D outer products, however large the global batch


class ISDA(Perturbation):
    """Add ``½λ·(w_j - w_y)ᵀ Σ_y (w_j - w_y)`` to logit j of a sample of class y.

    Σ_y is the covariance of all features of class y seen so far, this global batch included. Gradients reach the
    weights w, not Σ. Call it with ``features=`` (B, D) and ``weight=`` (C, D). A row with a soft target counts
    toward each of its classes' Σ, and gets their terms, by its shares.

    Paper: Wang et al., "Implicit semantic data augmentation for deep networks", 2019.

    Config: ``method/isda``, ``method/isda_diagonal``, ``method/isda_dropout``.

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
    takes_soft_targets = True
    needs_counts = False
    needs_features = True
    takes_ignored = True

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
        self.rows: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.long))
        # the summed shares of rows that belong to a class only in part
        self.part_rows: Tensor = nn.Buffer(torch.zeros(0))
        self.mean: Tensor = nn.Buffer(torch.zeros(0))
        # summed squared deviations: Σ times rows
        self.squares: Tensor = nn.Buffer(torch.zeros(0))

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
        self.part_rows = like.new_zeros(num_classes, dtype=dtype)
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
        if self.is_soft(all_labels):
            pairs = pairs_of(all_labels, self.labels_per_row(all_labels))
            self._update(pairs.repeat(all_features), pairs.classes, pairs.weights.to(features))
            if self.is_soft(target):
                own = pairs_of(target, pairs.per_row)
                return logits + own.mix(self._terms(own.classes, weight))
        else:
            kept = (all_labels != IGNORE_INDEX).unsqueeze(1)
            self._update(all_features, all_labels.clamp_min(0), kept.to(features))
        return logits + self._terms(target.clamp_min(0), weight)

    def _terms(self, classes: Tensor, weight: Tensor) -> Tensor:
        """Return what is added to the logits of a sample of each of these classes."""
        present, slot = self._slots(classes)
        strength = self.strength
        if self.ramp:
            strength *= self.progress
        rows = nonzero_divisor(self._rows_of(present))
        shift = 0.5 * strength * self._spread(present, weight) / rows
        return shift[slot]

    def _rows_of(self, classes: Tensor) -> Tensor:
        return (self.rows[classes] + self.part_rows[classes]).unsqueeze(1)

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

    def _update(self, features: Tensor, target: Tensor, shares: Tensor) -> None:
        """Merge rows with the weights ``shares`` (B, 1) in, by the pairwise update of Chan, Golub and LeVeque."""
        self.mean = self.mean.to(features)
        self.squares = self.squares.to(features)
        self.rows = self.rows.to(features.device)
        self.part_rows = self.part_rows.to(features)
        features = features.masked_fill(shares == 0, 0)
        present, slot = self._slots(target)
        old = self._rows_of(present)
        added = torch.zeros_like(old).index_add_(0, slot, shares)  # 0 in an empty slot, which so changes nothing
        total = nonzero_divisor(old + added)
        batch_sum = features.new_zeros(len(present), features.shape[1]).index_add_(0, slot, features * shares)
        batch_mean = batch_sum / nonzero_divisor(added)
        shift = batch_mean - self.mean[present]
        within_batch = (features - batch_mean[slot]) * shares.sqrt()
        between_means = shift * (old * added / total).sqrt()
        self._add_squares(within_batch, target)
        self._add_squares(between_means, present)
        self.mean.index_add_(0, present, shift * added / total)
        self._count(target, shares.squeeze(1))

    def _count(self, target: Tensor, shares: Tensor) -> None:
        whole = shares == 1
        new_rows = shares.new_zeros(len(self.rows)).index_add_(0, target, whole.to(shares))
        self.rows += new_rows.long()
        self.part_rows = self.part_rows.index_add(0, target, shares.masked_fill(whole, 0))

    def _add_squares(self, deviations: Tensor, owners: Tensor) -> None:
        for rows, classes in zip(deviations.split(_ROWS_AT_ONCE), owners.split(_ROWS_AT_ONCE), strict=True):
            if self.covariance == "full":
                self.squares.index_add_(0, classes, rows.unsqueeze(2) * rows.unsqueeze(1))
            else:
                self.squares.index_add_(0, classes, rows.square())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        rows = state_dict.get(prefix + "rows")
        if rows is not None:  # version 0.1 stored whole rows only
            state_dict.setdefault(prefix + "part_rows", torch.zeros_like(rows, dtype=torch.float32))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
