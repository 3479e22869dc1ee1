"""Multi-label LPL."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import Counts
from lpl_lightning.perturbations.bounded import BoundedPerturbation, ClassSplit, VaryBy
from lpl_lightning.utilities.distributed import global_sum


class MultiLabelLPL(BoundedPerturbation):
    """Take the loss at ``u_c - ε_c`` for tail labels and ``u_c + ε_c`` for head labels, whatever the target.

    The arguments are those of :class:`LPL`; a label's confidence q̄ is the mean sigmoid over its positives.

    Paper: Li, Su, Wu and Zhang, "Class-level logit perturbation", 2022.

    Config: ``method/lpl_multilabel``, ``method/lpl_multilabel_fixed``.

    Args:
        class_counts: Positive training images per label. Not needed under a Trainer.
        bound: ε, the part of the bound that all labels share.
        bound_spread: Δε, the part that varies by label. 0 is the paper's "fixed bound".
        split: By ``"frequency"`` or by ``"performance"``.
        head_fraction: Share of the labels that are head. 0 is the paper's τ = 0, and 1 its τ = C + 1.
        head_scale: Factor on the head labels' bounds.
        vary_by: What varies the bound in the frequency split: label counts, or q̄ as in the paper.
        threshold: τ of the performance split. None is the mean of q̄.
        momentum: Weight of the newest batch in the running q̄.

    Example:
        >>> MultiLabelLPL(class_counts=[500, 50, 5])(torch.zeros(1, 3), torch.tensor([[1, 0, 1]]))
        tensor([[ 0.2000, -0.0200, -0.2000]])
    """

    task = "multi_label"

    def __init__(
        self,
        class_counts: Counts | None = None,
        *,
        bound: float = 0.0,
        bound_spread: float = 0.2,
        split: ClassSplit = "frequency",
        head_fraction: float = 0.4,
        head_scale: float = 1.0,
        vary_by: VaryBy = "counts",
        threshold: float | None = None,
        momentum: float = 0.1,
    ) -> None:
        super().__init__(
            class_counts,
            bound=bound,
            bound_spread=bound_spread,
            split=split,
            head_fraction=head_fraction,
            head_scale=head_scale,
            vary_by=vary_by,
            threshold=threshold,
            momentum=momentum,
        )

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        if self.tracks_confidence:
            confidence = logits.detach().sigmoid() * target
            sums = torch.stack([confidence.sum(0), target.sum(0)])
            total, positives = global_sum(sums)
            self.observe(total, positives)
        return logits - self.bounds(logits)
