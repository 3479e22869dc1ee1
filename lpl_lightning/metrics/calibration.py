"""Expected calibration error from running bins."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lpl_lightning.metrics.checks import check_indices, check_scores

_UNIT = 2**30  # confidences are summed as integers, which no precision setting or order of batches can change


class CalibrationError(Metric):
    """``Σ_b (n_b/N)·|accuracy_b - confidence_b|`` over equal-width bins of the predicted probability.

    ``update`` takes logits (B, C) and class indices (B,), and scores the top class. With ``multilabel`` it takes 0/1
    targets (B, C) and scores every label's sigmoid.

    Example:
        >>> CalibrationError()(torch.tensor([[0.9, 0.1]] * 2).log(), torch.tensor([0, 1]))
        tensor(0.4000)
    """

    higher_is_better = False
    full_state_update = False
    tally: Tensor  # per bin: predictions, right ones, summed confidence

    def __init__(self, num_bins: int = 15, *, multilabel: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_bins, self.multilabel = num_bins, multilabel
        self.add_state("tally", torch.zeros(num_bins, 3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor) -> None:
        check_scores(logits)
        if self.multilabel:
            confidence, right = logits.float().sigmoid().flatten(), target.flatten()
        else:
            check_indices(target, logits)
            confidence, right = logits.float().softmax(1).amax(1), logits.argmax(1) == target
        bins = (confidence * self.num_bins).long().clamp(0, self.num_bins - 1)
        self.tally.index_add_(
            0, bins, torch.stack([torch.ones_like(bins), right.long(), (confidence * _UNIT).long()], 1)
        )

    def compute(self) -> Tensor:
        size, right, confidence = self.tally.unbind(1)
        return (right - confidence / _UNIT).abs().sum() / size.sum()

    def reliability(self) -> Tensor:
        """Return the size, mean confidence and accuracy of each bin that is not empty, shape (bins, 3)."""
        with self.sync_context():
            size, right, confidence = self.tally[self.tally[:, 0] > 0].unbind(1)
        return torch.stack([size, confidence / _UNIT / size, right / size], 1)
