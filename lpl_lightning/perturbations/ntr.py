"""Negative-tolerant regularisation."""

from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class NTR(Perturbation):
    """Shift label c's logit by ``-ψ·log(N/N_c - 1)``.

    The method's other half, the scale λ on negatives, changes the loss's weights and so belongs to the loss: pair this
    with ``RebalancedBCE(negative_scale=λ)``. The authors use ψ = 0.05/λ, with λ = 5 on VOC and 2 on COCO.
    A label's N leaves out the images in which it is unknown, as given to :meth:`declare_unknown`.

    Paper: Wu et al., "Distribution-balanced loss for multi-label classification in long-tailed datasets", 2020.

    Config: ``method/ntr``, ``method/ntr_coco``.

    Args:
        class_counts: Positive training images per label. Not needed under a Trainer.
        num_samples: N, the number of training images. Not needed under a Trainer.
        strength: ψ.

    Example:
        >>> import torch
        >>> NTR(class_counts=[5, 2], num_samples=10, strength=1)(torch.zeros(1, 2), torch.ones(1, 2)).exp()
        tensor([[1.0000, 0.2500]])
    """

    task = "multi_label"
    needs_num_samples = True

    def __init__(
        self, class_counts: Counts | None = None, *, num_samples: int | None = None, strength: float = 0.01
    ) -> None:
        super().__init__(class_counts, num_samples=num_samples)
        check_range("strength", strength)
        self.strength = strength

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        odds_against = self.negative_counts(logits) / self.counts(logits)
        return logits - self.strength * odds_against.log()
