"""What the metrics share: input checks and counters that never make an accelerator wait in ``update``."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lpl_lightning.functional import targets
from lpl_lightning.utilities.messages import LPLError

NAN_LOGITS = "The logits hold NaN, which cannot be ranked. Check the inputs, or lower the learning rate."
BAD_CELLS = (
    "Expected targets that hold only 0 and 1. If -1 or NaN means absent, use 0. If it means unknown, give the "
    "classifier unknown_targets=True, or a metric of your own unknown=True."
)
LARGEST_VALUE = 2**15
_ROWS_AT_ONCE = 2**15  # so that a sum fits into int32


class CheckedMetric(Metric):
    """A metric that refuses NaN logits and bad labels: at once on the CPU, and in ``compute`` on other devices.

    A subclass passes each batch through :meth:`checked_indices` or :meth:`checked_cells`, and starts ``compute`` with
    :meth:`raise_faults`.
    """

    full_state_update = False

    def __init__(self, *, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.unknown = unknown
        self._faults: dict[str, Tensor] = {}  # by message: whether any batch had that fault

    def checked_indices(
        self, logits: Tensor, target: Tensor, num_classes: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return logits (B, C), class indices (B,) that are safe to index with, and the mask of rows that count."""
        logits, target = targets.with_matching_shapes(logits, target, multilabel=False)
        self._check_logits(logits, num_classes)
        if target.shape != logits.shape[:1] or target.is_floating_point():
            raise LPLError(
                f"Expected integer class indices of shape ({len(logits)},), not {target.dtype} {tuple(target.shape)}."
            )
        target = target.long()
        last = logits.shape[1] - 1
        if targets.is_free_to_read(target):
            targets.check_indices(target, last + 1)
        else:
            message = f"A label is outside the classes 0 to {last}. Give a row that is to be left out the index -100."
            self._note(message, targets.bad_indices(target, last + 1))
        return logits.detach(), target.clamp(0, last), target >= 0

    def checked_cells(
        self, logits: Tensor, target: Tensor, num_labels: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return logits, the mask of positives and the mask of known cells, all (B, C)."""
        logits, target = targets.with_matching_shapes(logits, target, multilabel=True)
        self._check_logits(logits, num_labels)
        if target.shape != logits.shape:
            raise LPLError(f"Expected 0/1 targets of shape {tuple(logits.shape)}, not {tuple(target.shape)}.")
        target = target.float()
        positive = target == 1
        known = positive | (target == 0)
        bad = ~known
        if self.unknown:
            bad = bad & (target != targets.UNKNOWN) & ~target.isnan()
        self._note(BAD_CELLS, bad)
        return logits.detach(), positive, known

    def raise_faults(self) -> None:
        for message, found in self._faults.items():
            if found:
                raise LPLError(message)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        self.raise_faults()  # torchmetrics resets the metric to score the batch alone, which would forget them
        return super().forward(*args, **kwargs)

    def reset(self) -> None:
        super().reset()
        self._faults = {}

    def _check_logits(self, logits: Tensor, num_classes: int | None) -> None:
        if logits.ndim != 2 or num_classes not in (None, logits.shape[1]):
            raise LPLError(f"Expected logits of shape (batch, {num_classes or 'classes'}), not {tuple(logits.shape)}.")
        self._note(NAN_LOGITS, logits.isnan())

    def _note(self, message: str, bad: Tensor) -> None:
        found = bad.any()
        if targets.is_free_to_read(found):
            if found:
                raise LPLError(message)
        elif message in self._faults:
            self._faults[message] = torch.logical_or(self._faults[message], found)
        else:
            self._faults[message] = found


def sum_by_index(index: Tensor, columns: list[Tensor], size: int) -> Tensor:
    """Sum masks, or whole numbers up to ``LARGEST_VALUE``, by ``index``. Return int64 of shape (size, columns).

    The sums are taken in int32, because Apple GPUs cannot ``index_add_`` int64.
    """
    values = torch.stack([column.int() for column in columns], 1)
    total = index.new_zeros(size, len(columns))
    for part, rows in zip(index.split(_ROWS_AT_ONCE), values.split(_ROWS_AT_ONCE), strict=True):
        total += values.new_zeros(total.shape).index_add_(0, part, rows)
    return total
