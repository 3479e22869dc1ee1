"""Re-balanced BCE."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.losses.base import Loss, binary_cross_entropy, focal_factor
from lpl_lightning.utilities.messages import check_range


class RebalancedBCE(Loss):
    """BCE weighted to undo what class-aware sampling does to co-occurring labels.

    With ``r = (1/n_c) / Σ_k y_k/n_k``, a term's weight is ``w = weight_floor + σ(weight_slope·(r - weight_centre))``.
    An image without labels takes the limit r → ∞. The defaults are the authors' for VOC; COCO has a centre of 0.2.

    Paper: Wu et al., "Distribution-balanced loss for multi-label classification in long-tailed datasets", 2020.

    Config: ``method/r_bce``, ``method/r_bce_focal``.

    Args:
        class_counts: Positive training images per label. Not needed under a Trainer.
        focal: Use ``2·(1 - exp(-ℓ))²·w·ℓ`` instead of ``w·ℓ``.
        negative_scale: NTR's λ: a negative's logit is multiplied by it, and its weight divided by it.
        weight_floor: The authors' α.
        weight_slope: Their β.
        weight_centre: Their μ.

    Example:
        >>> import torch
        >>> RebalancedBCE(class_counts=[50, 5])(torch.zeros(1, 2), torch.tensor([[1, 1]]))
        tensor(0.4532)
    """

    task = "multi_label"
    needs_counts = True

    def __init__(
        self,
        class_counts: Counts | None = None,
        *,
        focal: bool = False,
        negative_scale: float = 1.0,
        weight_floor: float = 0.1,
        weight_slope: float = 10.0,
        weight_centre: float = 0.3,
    ) -> None:
        super().__init__(class_counts)
        check_range("negative_scale", negative_scale, open_low=True)
        check_range("weight_floor", weight_floor)
        check_range("weight_slope", weight_slope, open_low=True)
        check_range("weight_centre", weight_centre)
        self.focal = focal
        self.negative_scale = negative_scale
        self.weight_floor = weight_floor
        self.weight_slope = weight_slope
        self.weight_centre = weight_centre

    def terms(self, logits: Tensor, target: Tensor) -> Tensor:
        rarity = 1 / self.counts(logits)
        image_rarity = (target * rarity).sum(1, keepdim=True)
        share = rarity / image_rarity.clamp_min(1e-20)
        weights = self.weight_floor + (self.weight_slope * (share - self.weight_centre)).sigmoid()
        scale = target + (1 - target) * self.negative_scale
        loss = binary_cross_entropy(logits * scale, target)
        if self.focal:
            loss = 2 * focal_factor(loss, 2) * loss
        return loss * weights / scale
