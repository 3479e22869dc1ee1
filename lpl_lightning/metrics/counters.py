"""The torchmetrics classes.

Accuracy, F1 and the calibration error come from counters whose size does not grow with the data. Average precision
keeps the raw logits, and follows scikit-learn's definition.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lpl_lightning.functional import targets
from lpl_lightning.utilities.messages import LPLError, listing, warn

Thresholds = float | Sequence[float] | Tensor | None
NAN_LOGITS = "The logits hold NaN, which cannot be ranked. Check the inputs, or lower the learning rate."
BAD_CELLS = (
    "Expected targets that hold only 0 and 1. If -1 or NaN means absent, use 0. If it means unknown, give the "
    "classifier unknown_targets=True, or a metric of your own unknown=True."
)
LARGEST_VALUE = 2**15
_UNIT = LARGEST_VALUE**2  # confidences are summed as integers, which no precision or order of batches can change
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


class _Tallying(CheckedMetric):
    """Counts three things for each class or bin."""

    higher_is_better = True
    tally: Tensor

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("tally", torch.zeros(size, 3, dtype=torch.long), dist_reduce_fx="sum")

    def _totals(self) -> tuple[Tensor, ...]:
        self.raise_faults()
        return self.tally.unbind(1)


class ClassAccuracy(_Tallying):
    """Top-1, top-5 and per-class accuracy.

    ``update`` takes logits (B, C) and class indices (B,). ``compute`` returns ``top1`` and ``top5`` over all samples,
    ``per_class`` (NaN for a class without samples) and ``balanced_top1``, the mean over the classes with samples.
    Among equal logits the lower index ranks first, as in ``argmax``. Rows with index -100 are left out.

    Example:
        >>> scores = ClassAccuracy(3)(torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1]))
        >>> scores["top1"], scores["balanced_top1"], scores["per_class"]
        (tensor(0.7500), tensor(0.5000), tensor([1., 0., nan]))
    """

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.num_classes = num_classes

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, target, kept = self.checked_indices(logits, target, self.num_classes)
        own = target.unsqueeze(1)
        true = logits.gather(1, own)
        earlier = torch.arange(self.num_classes, device=logits.device) < own
        ahead = torch.where(earlier, logits >= true, logits > true).sum(1)
        top1 = kept & (ahead < 1)
        top5 = kept & (ahead < 5)
        self.tally += sum_by_index(target, [kept, top1, top5], self.num_classes)

    def compute(self) -> dict[str, Tensor]:
        samples, top1, top5 = self._totals()
        per_class = top1 / samples
        return {
            "top1": top1.sum() / samples.sum(),
            "top5": top5.sum() / samples.sum(),
            "balanced_top1": per_class.nanmean(),
            "per_class": per_class,
        }


def threshold_logits(thresholds: Thresholds, num_labels: int) -> Tensor:
    """Turn one probability, or one per label, into the float32 logit from which each label is predicted."""
    if isinstance(thresholds, Tensor):
        thresholds = thresholds.tolist()
    probabilities = np.array(
        0.5 if thresholds is None else thresholds, dtype=np.float64
    )  # on the host: Apple GPUs have no float64
    if probabilities.shape not in ((), (num_labels,)):
        raise LPLError(f"thresholds must be one number or {num_labels}, not of shape {tuple(probabilities.shape)}.")
    probabilities = np.broadcast_to(probabilities, num_labels)
    inside = (probabilities >= 0) & (probabilities <= 1)
    if not inside.all():
        outside = np.unique(probabilities[~inside]).tolist()
        raise LPLError(f"thresholds must be probabilities from 0 to 1, not {listing(outside)}.")
    with np.errstate(divide="ignore"):  # 0 and 1 give infinite logits
        return torch.from_numpy(np.log(probabilities / (1 - probabilities)).astype(np.float32))


class _F1(_Tallying):
    def compute(self) -> dict[str, Tensor]:
        support, predicted, hits = self._totals()
        f1 = 2 * hits / (support + predicted)
        return {
            "macro_f1": f1.nanmean(),
            "micro_f1": 2 * hits.sum() / (support.sum() + predicted.sum()),
            "precision": hits / predicted,
            "recall": hits / support,
            "f1": f1,
            "support": support.clone(),
        }


class ClassF1(_F1):
    """Precision, recall and F1 of the top class.

    ``update`` takes logits (B, C) and class indices (B,); rows with index -100 are left out. ``compute`` returns
    ``precision``, ``recall``, ``f1`` and ``support`` per class, with NaN for 0/0, and ``macro_f1`` and ``micro_f1``.
    The macro mean is over the classes that occur or are predicted, as in scikit-learn with ``zero_division=nan``.

    Example:
        >>> scores = ClassF1(3)(torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1]))
        >>> scores["f1"], scores["macro_f1"]
        (tensor([0.8571, 0.0000,    nan]), tensor(0.4286))
    """

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.num_classes = num_classes

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, target, kept = self.checked_indices(logits, target, self.num_classes)
        chosen = logits.argmax(1)
        right = kept & (chosen == target)
        support = sum_by_index(target, [kept], self.num_classes)
        predicted_and_hits = sum_by_index(chosen, [kept, right], self.num_classes)
        self.tally += torch.cat([support, predicted_and_hits], 1)


class LabelF1(_F1):
    """The scores of :class:`ClassF1` for multi-label data. ``update`` takes logits and 0/1 targets (B, C).

    Args:
        num_labels: C.
        thresholds: A label is predicted from this probability on. One number, or one per label.
        unknown: Leave out the cells whose target is -1 or NaN.

    Example:
        >>> LabelF1(2, thresholds=[0.5, 0.1])(torch.tensor([[-1.0, -1.0]]), torch.tensor([[1, 1]]))["recall"]
        tensor([0., 1.])
    """

    def __init__(self, num_labels: int, *, thresholds: Thresholds = 0.5, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(num_labels, unknown=unknown, **kwargs)
        self.num_labels = num_labels
        self.lowest_logits: Tensor = nn.Buffer(threshold_logits(thresholds, num_labels), persistent=False)

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, positive, known = self.checked_cells(logits, target, self.num_labels)
        predicted = known & (logits >= self.lowest_logits)
        hits = positive & predicted
        self.tally += torch.stack([positive.sum(0), predicted.sum(0), hits.sum(0)], 1)


class CalibrationError(_Tallying):
    """``Σ_b (n_b/N)·|accuracy_b - confidence_b|`` over equal-width bins of the predicted probability.

    ``update`` takes logits (B, C) and class indices (B,), and scores the top class. With ``multilabel`` it takes 0/1
    targets (B, C) and scores every label's sigmoid. Rows with index -100 are left out, and with ``unknown`` so are
    cells whose target is -1 or NaN.

    Example:
        >>> CalibrationError()(torch.tensor([[0.9, 0.1]] * 2).log(), torch.tensor([0, 1]))
        tensor(0.4000)
    """

    higher_is_better = False

    def __init__(self, num_bins: int = 15, *, multilabel: bool = False, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(num_bins, unknown=unknown, **kwargs)
        self.num_bins = num_bins
        self.multilabel = multilabel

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
        size, right, confidence = self._totals()
        return (right - confidence / _UNIT).abs().sum() / size.sum()

    def reliability(self) -> Tensor:
        """Return the size, mean confidence and accuracy of each bin that is not empty, shape (bins, 3)."""
        self.raise_faults()
        with self.sync_context():
            filled = self.tally[:, 0] > 0
            size, right, confidence = self.tally[filled].unbind(1)
        return torch.stack([size, confidence / _UNIT / size, right / size], 1)


def average_precision(scores: Tensor, positive: Tensor) -> float:
    """Return the mean, over the positives, of the precision among all samples that score at least as high."""
    everyone = scores.sort().values
    positives = scores[positive].sort().values
    selected = len(everyone) - torch.searchsorted(everyone, positives)
    hits = len(positives) - torch.searchsorted(positives, positives)
    return (hits.double() / selected).mean().item()


class LabelAveragePrecision(CheckedMetric):
    """Each label's average precision, shape (num_labels,). A label without positives gets NaN.

    ``update`` takes logits and 0/1 targets, both (B, num_labels). No sigmoid is applied: it would turn large logits
    into ties. With ``unknown``, cells whose target is -1 or NaN are left out.
    """

    higher_is_better = True
    logits: list[Tensor]
    target: list[Tensor]

    def __init__(self, num_labels: int, *, unknown: bool = False, **kwargs: Any) -> None:
        super().__init__(unknown=unknown, **kwargs)
        self.num_labels = num_labels
        self.add_state("logits", [], dist_reduce_fx="cat")
        self.add_state("target", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, target: Tensor) -> None:
        logits, positive, known = self.checked_cells(logits, target, self.num_labels)
        self.logits.append(logits.to(torch.promote_types(logits.dtype, torch.float32), copy=True))
        self.target.append(positive.to(torch.int8).masked_fill(~known, targets.UNKNOWN))

    def compute(self) -> Tensor:
        self.raise_faults()
        logits = dim_zero_cat(self.logits)
        target = dim_zero_cat(self.target)
        per_label = []
        for scores, cells in zip(logits.cpu().T, target.cpu().T, strict=True):
            known = cells != targets.UNKNOWN
            per_label.append(average_precision(scores[known], cells[known] == 1))
        return logits.new_tensor(per_label)


def mean_over_scored_labels(per_label: Tensor) -> Tensor:
    """Average the labels that have positives, and say how many have none."""
    left_out = int(per_label.isnan().sum())
    if left_out:
        warn(f"mAP leaves out {left_out} of {len(per_label)} labels, which have no positives to score.")
    return per_label.nanmean()


class MeanAveragePrecision(LabelAveragePrecision):
    """mAP: the mean average precision of the labels that have positives. A warning counts the others.

    Example:
        >>> MeanAveragePrecision(num_labels=1)(torch.tensor([[40.0], [30.0], [20.0]]), torch.tensor([[1], [0], [1]]))
        tensor(0.8333)
    """

    def compute(self) -> Tensor:
        return mean_over_scored_labels(super().compute())
