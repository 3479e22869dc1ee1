"""ISDA (Wang et al., "Implicit semantic data augmentation for deep networks", 2019)."""

from typing import Literal

import torch
from torch import Tensor

from lpl_lightning.class_aware import Counts
from lpl_lightning.distributed import global_batch
from lpl_lightning.errors import LPLError, check_choice, check_range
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
        self.strength, self.ramp, self.covariance, self.max_gigabytes = strength, ramp, covariance, max_gigabytes
        self.register_buffer("rows", torch.zeros(0, dtype=torch.long))
        self.register_buffer("mean", torch.zeros(0))
        self.register_buffer("squares", torch.zeros(0))

    def perturb(self, logits: Tensor, target: Tensor, *, features: Tensor, weight: Tensor) -> Tensor:
        if weight.ndim != 2 or len(weight) != logits.shape[1] or features.shape != (len(logits), weight.shape[1]):
            raise LPLError(
                f"For logits {tuple(logits.shape)} ISDA needs features (batch, D) and a weight (classes, D), "
                f"not {tuple(features.shape)} and {tuple(weight.shape)}."
            )
        if not self.rows.numel():
            self._allocate(weight)
        self._update(*global_batch(features, target)[:2])
        present, slot = target.unique(return_inverse=True)
        squares, own = self.squares[present], weight[present]
        if self.covariance == "full":
            difference = weight - own.unsqueeze(1)
            spread = (difference.bmm(squares) * difference).sum(2)
        else:
            spread = squares @ weight.square().T - 2 * (squares * own) @ weight.T
            spread = spread - spread.gather(1, present.unsqueeze(1))  # adds the constant term of the square
        strength = self.strength * (self.progress if self.ramp else 1.0)
        return logits + (0.5 * strength * spread / self.rows[present].unsqueeze(1))[slot]

    def _allocate(self, weight: Tensor) -> None:
        classes, width = weight.shape
        shape = torch.Size((classes, width, width) if self.covariance == "full" else (classes, width))
        gigabytes = shape.numel() * weight.element_size() / 1e9
        if gigabytes > self.max_gigabytes:
            raise LPLError(
                f"ISDA's covariance for {classes} classes and {width} features needs {gigabytes:.1f} GB. "
                f"Use covariance='diagonal', or raise max_gigabytes from {self.max_gigabytes}."
            )
        self.rows = weight.new_zeros(classes, dtype=torch.long)
        self.mean, self.squares = weight.new_zeros(classes, width), weight.new_zeros(shape)

    def _update(self, features: Tensor, target: Tensor) -> None:
        """Merge the batch into each class's statistics by the pairwise update of Chan, Golub and LeVeque."""
        self.mean, self.squares = self.mean.to(features), self.squares.to(features)
        self.rows = self.rows.to(features.device)
        present, slot, new = target.unique(return_inverse=True, return_counts=True)
        old, added = self.rows[present].to(features).unsqueeze(1), new.to(features).unsqueeze(1)
        batch_mean = features.new_zeros(len(present), features.shape[1]).index_add_(0, slot, features) / added
        shift = batch_mean - self.mean[present]
        deviations = torch.cat([features - batch_mean[slot], shift * (old * added / (old + added)).sqrt()])
        owners = torch.cat([target, present])
        for rows, classes in zip(deviations.split(_ROWS_AT_ONCE), owners.split(_ROWS_AT_ONCE), strict=True):
            products = rows.unsqueeze(2) * rows.unsqueeze(1) if self.covariance == "full" else rows.square()
            self.squares.index_add_(0, classes, products)
        self.mean.index_add_(0, present, shift * added / (old + added))
        self.rows.index_add_(0, present, new)
