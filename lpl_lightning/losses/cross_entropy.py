"""Cross-entropy, plain or with class-balanced weights."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lpl_lightning.functional.targets import IGNORE_INDEX, Counts
from lpl_lightning.losses.base import Loss, check_beta, class_balanced_weights, losses_by_class
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import check_range


class CrossEntropy(Loss):
    """``-log softmax(u)_y``, optionally weighted by ``(1 - β)/(1 - β^n_y)`` and divided by the batch's summed weight.

    The weights are those of Cui et al., "Class-balanced loss based on effective number of samples", 2019. Cao et al.
    (2019) defer them.

    Config: ``method/ce``, ``method/cb``, ``method/drw``.

    Args:
        class_counts: Training images per class. Needed with ``beta``, except under a Trainer.
        beta: β of the class-balanced weights. None gives no weights.
        start: Share of training after which the weights apply: 0.8 is deferred re-weighting (DRW). Outside a Trainer,
            call :meth:`set_progress` every epoch.
        label_smoothing: As in PyTorch.

    Example:
        >>> CrossEntropy()(torch.zeros(1, 4), torch.tensor([0])).exp()
        tensor(4.)
    """

    task = "single_label"
    takes_soft_targets = True
    takes_ignored = True

    def __init__(
        self,
        class_counts: Counts | None = None,
        *,
        beta: float | None = None,
        start: float = 0.0,
        label_smoothing: float = 0.0,
    ) -> None:
        super().__init__(class_counts)
        check_beta(beta)
        check_range("start", start, 0, 1)
        check_range("label_smoothing", label_smoothing, 0, 1)
        self.beta = beta
        self.start = start
        self.label_smoothing = label_smoothing
        self.needs_counts = beta is not None

    @staticmethod
    def prior_factor(counts: Tensor, *, beta: float | None = None, start: float = 0.0, **_: object) -> Tensor | float:
        return 1.0 if beta is None or start >= 1 else class_balanced_weights(counts, beta)

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        if self.is_soft(target):
            return self._soft_terms(logits, target)
        loss = F.cross_entropy(logits, target, reduction="none", label_smoothing=self.label_smoothing)
        if self.beta is None or self.progress < self.start:
            return loss
        kept = target != IGNORE_INDEX
        class_weights = class_balanced_weights(self.counts(logits), self.beta)
        weights = class_weights[target * kept] * kept
        return loss * weights * self._rows_per_weight(weights, kept)

    def _soft_terms(self, logits: Tensor, target: Tensor) -> Tensor:
        losses = losses_by_class(logits, target)
        if self.label_smoothing:
            even_loss = -logits.log_softmax(1).mean(1, keepdim=True)
            losses = (1 - self.label_smoothing) * losses + self.label_smoothing * even_loss
        if self.beta is None or self.progress < self.start:
            return (losses * target).sum(1)
        weights = target * class_balanced_weights(self.counts(logits), self.beta)
        return (losses * weights).sum(1) * self._rows_per_weight(weights, target.sum(1) > 0)

    def _rows_per_weight(self, weights: Tensor, kept: Tensor) -> Tensor:
        """Return the factor that gives the global batch's rows a mean weight of 1."""
        totals = torch.stack([weights.sum(), kept.sum().to(weights.dtype)])
        if self.training:
            totals = global_sum(totals)
        total_weight, rows = totals
        return rows / total_weight.clamp_min(torch.finfo(totals.dtype).tiny)
