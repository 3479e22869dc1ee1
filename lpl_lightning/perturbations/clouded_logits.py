"""Noise on the logits that grows with a class's rarity."""

import torch
from torch import Tensor

from lpl_lightning.functional.targets import Counts, own_shares
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import check_range


class CloudedLogits(Perturbation):
    """Gaussian clouded logits: lower class c's cosine by ``noise·δ_c·|ε|``, and the true class's by ``margin`` too.

    ε is drawn for each sample and class from a normal with standard deviation 1/3, and clipped to ±1. δ_c is
    ``log(n_max/n_c)`` over its largest value, and 0 on balanced data. The logits are those of a ``CosineHead`` with
    the same ``scale``. The paper also uses mixup and a second stage, which have configs of their own.

    Paper: Li, Cheung and Lu, "Long-tailed visual recognition via Gaussian clouded logit adjustment", 2022.

    Config: ``method/gcl``.

    Args:
        class_counts: Training images per class. Not needed under a Trainer.
        scale: The factor that the head has put on its cosines.
        noise: Factor on the noise. The authors' code has 0.5 for CIFAR, and so has the config.
        margin: What the true class's cosine loses.

    Example:
        >>> import torch
        >>> logits = CloudedLogits(class_counts=[100, 1])(torch.zeros(1, 2), torch.tensor([1]))
        >>> (logits < 0).tolist()
        [[False, True]]
    """

    task = "single_label"
    takes_soft_targets = True

    def __init__(
        self, class_counts: Counts | None = None, *, scale: float = 30.0, noise: float = 1.0, margin: float = 0.0
    ) -> None:
        super().__init__(class_counts)
        check_range("scale", scale, open_low=True)
        check_range("noise", noise)
        check_range("margin", margin)
        self.scale = scale
        self.noise = noise
        self.margin = margin

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        counts = self.counts(logits)
        rarity = (counts.max() / counts).log()
        sizes = rarity / rarity.max().clamp_min(1e-12)
        draws = (torch.randn_like(logits) / 3).abs().clamp_max(1)
        return logits - self.scale * (self.noise * sizes * draws + self.margin * own_shares(target, logits))
