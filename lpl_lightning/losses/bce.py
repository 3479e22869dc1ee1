"""Binary cross-entropy."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.losses.base import Loss, binary_cross_entropy
from lpl_lightning.utilities.messages import check_range


class BCE(Loss):
    """``-w_c·y·log σ(u) - (1 - y)·log σ(-u)``, averaged over samples and labels.

    Config: ``method/bce``.

    Args:
        class_counts: Positive training images per label. Needed with ``positive_power``, except under a Trainer.
        num_samples: The number of training images. Needed likewise.
        positive_power: w is a label's negatives over its positives, to this power. 0 gives no weights, and 1 gives
            both sides the same total weight.

    Example:
        >>> import torch
        >>> BCE(class_counts=[2], num_samples=10, positive_power=0.5)(torch.zeros(1), torch.ones(1)).exp()
        tensor(4.)
    """

    task = "multi_label"

    def __init__(
        self, *, class_counts: Counts | None = None, num_samples: int | None = None, positive_power: float = 0.0
    ) -> None:
        super().__init__(class_counts, num_samples=num_samples)
        check_range("positive_power", positive_power)
        self.positive_power = positive_power
        self.needs_counts = positive_power > 0
        self.needs_num_samples = positive_power > 0

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        if not self.positive_power:
            return binary_cross_entropy(logits, target)
        odds_against = self.negative_counts(logits) / self.counts(logits)
        return binary_cross_entropy(logits, target, odds_against**self.positive_power)
