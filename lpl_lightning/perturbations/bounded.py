"""The class split and the bounds, which single-label and multi-label LPL share."""

from typing import Literal

import torch
from torch import Tensor, nn

from lpl_lightning.functional import head_classes, performance_bounds, relative_extremity
from lpl_lightning.functional.targets import Counts, nonzero_divisor
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_choice, check_range

ClassSplit = Literal["frequency", "performance"]
VaryBy = Literal["counts", "confidence"]


class BoundedPerturbation(Perturbation):
    """Keeps each class's running confidence q̄ and turns it, or the counts, into one signed bound per class."""

    def __init__(
        self,
        class_counts: Counts | None,
        *,
        bound: float,
        bound_spread: float,
        split: ClassSplit,
        head_fraction: float,
        head_scale: float,
        vary_by: VaryBy,
        threshold: float | None,
        momentum: float,
    ) -> None:
        super().__init__(class_counts)
        check_range("bound", bound)
        check_range("bound_spread", bound_spread)
        check_choice("split", split, "frequency", "performance")
        check_range("head_fraction", head_fraction, 0, 1)
        check_range("head_scale", head_scale)
        check_choice("vary_by", vary_by, "counts", "confidence")
        check_range("threshold", threshold)
        check_range("momentum", momentum, 0, 1, open_low=True)
        self.bound = bound
        self.bound_spread = bound_spread
        self.split = split
        self.head_fraction = head_fraction
        self.head_scale = head_scale
        self.vary_by = vary_by
        self.threshold = threshold
        self.momentum = momentum
        self.needs_counts = split == "frequency"
        self.confidence: Tensor = nn.Buffer(torch.zeros(0))
        # in which each class has been seen
        self.batches: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.long))

    @property
    def seen(self) -> Tensor:
        return self.batches > 0

    @property
    def tracks_confidence(self) -> bool:
        return self.split == "performance" or self.vary_by == "confidence"

    def bind(self, class_counts: Counts, num_samples: int | None = None) -> None:
        super().bind(class_counts, num_samples)
        self._size_confidence(len(self.class_counts), self.confidence)

    def size_for(self, num_features: int | None, num_classes: int, like: Tensor) -> None:
        self._size_confidence(num_classes, like)

    def bounds(self, like: Tensor) -> Tensor:
        """Return the signed bound per class (C,), in the dtype and on the device of ``like``."""
        if self.split == "performance":
            confidence, mean = self._known_confidence(like)
            threshold = mean if self.threshold is None else self.threshold
            bounds = performance_bounds(confidence, threshold, self.bound, self.bound_spread)
            return torch.where(bounds < 0, bounds * self.head_scale, bounds) * self.seen
        if self.vary_by == "confidence":
            confidence, _ = self._known_confidence(like)
            return self._frequency_bounds(confidence)
        name = f"bounds {self.bound} {self.bound_spread} {self.head_fraction} {self.head_scale}"
        return self.constant(name, like, lambda: self._frequency_bounds(self.counts(like)))

    def current_bounds(self) -> Tensor | None:
        if not self.is_bound or (self.tracks_confidence and not self.seen.any()):
            return None
        return self.bounds(torch.zeros(0, device=self.seen.device)).clone()

    def observe(self, total: Tensor, rows: Tensor) -> None:
        """Update q̄ from each class's summed true-class probability and number of rows in the global batch."""
        if not self.batches.numel():
            self._size_confidence(len(total), total)
        self.batches = self.batches.to(total.device)
        present = rows > 0
        rate = torch.ones_like(total).masked_fill(self.seen, self.momentum) * present
        batch_confidence = total / nonzero_divisor(rows)
        self.confidence = torch.lerp(self.confidence.to(total), batch_confidence, rate)
        self.batches = self.batches + present

    def _size_confidence(self, num_classes: int, like: Tensor) -> None:
        if self.tracks_confidence and len(self.batches) != num_classes:
            self.confidence = like.new_zeros(num_classes, dtype=torch.promote_types(like.dtype, torch.float32))
            self.batches = like.new_zeros(num_classes, dtype=torch.long)

    def _known_confidence(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return q̄, with the mean of the seen classes standing in for the others, and that mean."""
        confidence = self.confidence.to(like)
        mean = (confidence * self.seen).sum() / self.seen.sum().clamp_min(1)
        return torch.where(self.seen, confidence, mean), mean

    def _frequency_bounds(self, values: Tensor) -> Tensor:
        counts = self.counts(values)
        head = head_classes(counts, self.head_fraction)
        size = self.bound + self.bound_spread * relative_extremity(values, counts, head)
        return torch.where(head, -self.head_scale * size, size)

    def extra_repr(self) -> str:
        return f"split={self.split}, bound={self.bound}, bound_spread={self.bound_spread}"
