"""Thresholds for multi-label decisions, from held-out logits."""

import torch
from torch import Tensor

_CANDIDATES = 256
_LARGEST_LOGIT = 15.0  # beyond it, float32 probabilities no longer differ
_BLUR = 0.02  # as a share of the candidates' range
_ROUNDS = 3
_CELLS_AT_ONCE = 2**22


def fit_thresholds(logits: Tensor, target: Tensor, class_counts: Tensor, *, min_positives: int) -> Tensor:
    """Return the probability (C,) from which to predict each label, for the best sum of macro-F1 and micro-F1.

    Macro-F1 alone buys a few hits on rare labels with many false alarms, and micro-F1 alone gives those labels up.

    Args:
        logits: Of held-out images, shape (N, C).
        target: Their labels, with -1 where unknown.
        class_counts: Training images per label.
        min_positives: See :func:`frequency_bands`.
    """
    positives = (target > 0).sum(0)
    if not positives.any():
        return torch.full((logits.shape[1],), 0.5, dtype=torch.float64)
    candidates = _candidates(logits, target)
    hits = _reaching(logits, target > 0, candidates)
    predicted = hits + _reaching(logits, target == 0, candidates)
    f1_shares = 2 * hits / (positives[:, None] + predicted).clamp_min(1) / positives.count_nonzero()

    bands = frequency_bands(class_counts, positives, min_positives)
    by_band = []
    for curves in (f1_shares, hits, predicted):
        totals = curves.new_zeros(int(bands.max()) + 1, _CANDIDATES).index_add_(0, bands, curves)
        by_band.append(_blurred(totals))
    chosen = _ascend(by_band[0], by_band[1], by_band[2], int(positives.sum()))
    return candidates[chosen[bands]].sigmoid()


def frequency_bands(class_counts: Tensor, positives: Tensor, min_positives: int) -> Tensor:
    """Number the sets of labels that share a threshold.

    A label with ``min_positives`` held-out positives stands alone. The others join those next to them in training
    frequency, until their band has that many.

    Example:
        >>> frequency_bands(torch.tensor([90, 5, 40, 30, 8]), torch.tensor([20, 1, 6, 5, 2]), 10).tolist()
        [0, 1, 1, 1, 1]
    """
    bands = torch.zeros(len(positives), dtype=torch.long)
    alone = positives >= min_positives
    band = int(alone.sum())
    bands[alone] = torch.arange(band)
    order = class_counts.argsort(stable=True)
    left = int(positives[~alone].sum())
    gathered = 0
    for label in order[~alone[order]].tolist():
        if gathered >= min_positives and left >= min_positives:
            band += 1
            gathered = 0
        bands[label] = band
        gathered += int(positives[label])
        left -= int(positives[label])
    if gathered == 0 and not alone.all():  # nothing tells of these labels, so they follow the rarest that is known
        bands[~alone] = int(bands[order[alone[order]][0]])
    return bands


def _candidates(logits: Tensor, target: Tensor) -> Tensor:
    """Return evenly spaced logits over the range in which positives and negatives meet, or the gap between them."""
    positive = logits[target > 0]
    lowest_positive = float(positive.kthvalue(1 + len(positive) // 50).values)
    highest_negative = lowest_positive
    if (target == 0).any():
        highest_negative = float(logits.masked_fill(target != 0, -torch.inf).max())
    ends = torch.tensor([lowest_positive, highest_negative]).clamp(1 - _LARGEST_LOGIT, _LARGEST_LOGIT - 1)
    margin = 0.1 * float(ends.max() - ends.min()) + 0.01
    low = max(float(ends.min()) - margin, -_LARGEST_LOGIT)
    high = min(float(ends.max()) + margin, _LARGEST_LOGIT)
    return torch.linspace(low, high, _CANDIDATES, dtype=torch.float64)


def _reaching(logits: Tensor, cells: Tensor, candidates: Tensor) -> Tensor:
    """Count, per label and candidate, those of the ``cells`` whose logit is at least the candidate."""
    counts = torch.zeros(logits.shape[1], _CANDIDATES + 1, dtype=torch.float64)
    rows_at_once = max(1, _CELLS_AT_ONCE // logits.shape[1])
    for some_logits, some_cells in zip(logits.split(rows_at_once), cells.split(rows_at_once), strict=True):
        passed = torch.bucketize(some_logits.double().contiguous(), candidates, right=True)
        counts.scatter_add_(1, passed.T, some_cells.T.double())
    return counts.flip(1).cumsum(1).flip(1)[:, 1:]


def _blurred(curves: Tensor) -> Tensor:
    """Average over neighbouring candidates, so that a broad optimum wins over a spike that one image has made."""
    places = torch.linspace(0, 1, _CANDIDATES, dtype=torch.float64)
    kernel = torch.exp(-0.5 * ((places[:, None] - places) / _BLUR) ** 2)
    return curves @ (kernel / kernel.sum(0))


def _ascend(f1_shares: Tensor, hits: Tensor, predicted: Tensor, num_positives: int) -> Tensor:
    """Start from the best common candidate. Then give each band in turn its best, with the others held."""
    common = f1_shares.sum(0) + 2 * hits.sum(0) / (num_positives + predicted.sum(0))
    start = _middle_of_best(common)
    chosen = [start] * len(hits)
    all_hits = hits[:, start].sum()
    all_predicted = predicted[:, start].sum()
    for _ in range(_ROUNDS):
        for band, current in enumerate(chosen):
            hits_then = all_hits - hits[band, current] + hits[band]
            predicted_then = all_predicted - predicted[band, current] + predicted[band]
            best = _middle_of_best(f1_shares[band] + 2 * hits_then / (num_positives + predicted_then))
            chosen[band] = best
            all_hits = hits_then[best]
            all_predicted = predicted_then[best]
    return torch.tensor(chosen)


def _middle_of_best(merit: Tensor) -> int:
    return int((merit >= merit.max() - 1e-9).nonzero().median())
