"""Expected calibration error from running bins."""

from typing import Any

import torch
from torch import Tensor

from lpl_lightning.metrics.base import LARGEST_VALUE, CheckedMetric, sum_by_index

_UNIT = LARGEST_VALUE**2  # confidences are summed as integers, which no precision or order of batches can change


class CalibrationError(CheckedMetric):
    """``Σ_b (n_b/N)·|accuracy_b - confidence_b|`` over equal-width bins of the predicted probability.

    ``update`` takes logits (B, C) and class indices (B,), and scores the top class. With ``multilabel`` it takes 0/1
    targets (B, C) and scores every label's sigmoid. Rows with index -100 are left out, and with ``unknown`` so are
    cells whose target is -1 or NaN.

    Example:
        >>> CalibrationError()(torch.tensor([[0.9, 0.1]] * 2).log(), torch.tensor([0, 1]))
        tensor(0.4000)
    """

    higher_is_better = False
    tally: Tensor  # per bin: predictions, right ones, summed confidence

    def __init__(self, num_bins: int = 15, *, multilabel: bool = False, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(unknown=unknown, **kwargs)
        self.num_bins = num_bins
        self.multilabel = multilabel
        self.add_state("tally", torch.zeros(num_bins, 3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor) -> None:
        if self.multilabel:
            logits, right, kept = self.checked_cells(logits, target)
            confidence = logits.float().sigmoid()
        else:
            logits, target, kept = self.checked_indices(logits, target)
            confidence = logits.float().softmax(1).amax(1)
            right = kept & (logits.argmax(1) == target)
        confidence = confidence.masked_fill(~kept, 0).flatten()
        bins = (confidence * self.num_bins).long().clamp(0, self.num_bins - 1)
        # Two digits to the base LARGEST_VALUE. Scaling by a power of two is exact.
        scaled = confidence * LARGEST_VALUE
        high = scaled.floor()
        low = (scaled - high) * LARGEST_VALUE
        sums = sum_by_index(bins, [kept.flatten(), right.flatten(), high, low], self.num_bins)
        size, hits, high_sum, low_sum = sums.unbind(1)
        self.tally += torch.stack([size, hits, high_sum * LARGEST_VALUE + low_sum], 1)

    def compute(self) -> Tensor:
        self.raise_faults()
        size, right, confidence = self.tally.unbind(1)
        return (right - confidence / _UNIT).abs().sum() / size.sum()

    def reliability(self) -> Tensor:
        """Return the size, mean confidence and accuracy of each bin that is not empty, shape (bins, 3)."""
        self.raise_faults()
        with self.sync_context():
            filled = self.tally[:, 0] > 0
            size, right, confidence = self.tally[filled].unbind(1)
        return torch.stack([size, confidence / _UNIT / size, right / size], 1)
