"""LDAM for multi-label data."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class MultiLabelLDAM(Perturbation):
    """Give each label the two margins that Cao et al. derive for two classes.

    A positive's logit falls by a margin ∝ ``positives^(-1/4)``, and a negative's rises by one ∝ ``negatives^(-1/4)``.

    Simplified: the margins are in logits, so there is no cosine head and no scale. Wu et al. give no formula for their
    baseline, so it may differ from this one.

    Paper: Cao et al., "Learning imbalanced datasets with label-distribution-aware margin loss", 2019.

    Config: ``method/ldam_multilabel``.

    Args:
        class_counts: Training images per label. Not needed under a Trainer.
        num_samples: Number of training images. Likewise.
        max_margin: The margin of the rarest side of any label.

    Example:
        >>> MultiLabelLDAM([1], num_samples=17)(torch.zeros(2, 1), torch.tensor([[1.0], [0.0]]))
        tensor([[-2.],
                [ 1.]])
    """

    task = "multi_label"
    needs_num_samples = True

    def __init__(
        self, class_counts: Counts | None = None, *, num_samples: int | None = None, max_margin: float = 2.0
    ) -> None:
        super().__init__(class_counts, num_samples=num_samples)
        check_range("max_margin", max_margin)
        self.max_margin = max_margin

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        counts = torch.stack([self.counts(logits), self.negative_counts(logits)])
        of_positives, of_negatives = self.max_margin * (counts.min() / counts) ** 0.25
        return logits - target * of_positives + (1 - target) * of_negatives
