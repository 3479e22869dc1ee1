"""Margins that grow with a class's rarity."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import Counts, own_shares
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range, warn


class LDAM(Perturbation):
    """Take a margin ∝ ``n_c^(-1/4)`` off the true class's cosine, then scale all logits. Use it with a cosine head.

    Each class of a soft target loses its share of its margin.

    Paper: Cao et al., "Learning imbalanced datasets with label-distribution-aware margin loss", 2019.

    Config: ``method/ldam``, ``method/ldam_drw``.

    Args:
        class_counts: Training images per class. Not needed under a Trainer.
        max_margin: The rarest class's margin.
        scale: Factor on the logits, after the margin.

    Example:
        >>> import torch
        >>> LDAM(class_counts=[16, 1])(torch.zeros(2, 2), torch.tensor([0, 1]))
        tensor([[ -7.5000,   0.0000],
                [  0.0000, -15.0000]])
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(self, class_counts: Counts | None = None, *, max_margin: float = 0.5, scale: float = 30.0) -> None:
        super().__init__(class_counts)
        check_range("max_margin", max_margin)
        check_range("scale", scale, open_low=True)
        self.max_margin = max_margin
        self.scale = scale
        self._checks_left = 50  # each one waits for the device

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        if not torch.compiler.is_compiling() and not logits.is_meta:
            self._check_cosines(logits)
        counts = self.counts(logits)
        margins = self.max_margin * (counts.min() / counts) ** 0.25
        return self.scale * (logits - own_shares(target, logits) * margins)

    def _check_cosines(self, logits: Tensor) -> None:
        if not self._checks_left or self.scale <= 1:
            return
        self._checks_left -= 1
        if (logits.abs() > 1.1).any():
            self._checks_left = 0
            warn(
                f"LDAM multiplies cosines by {self.scale:g}, but got logits beyond ±1, so training may diverge. "
                "Use CosineHead, or scale=1 if your layer scales its cosines itself."
            )
