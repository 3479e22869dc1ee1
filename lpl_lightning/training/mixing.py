"""Mixing the images of a training batch on the device."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.functional import targets
from lpl_lightning.utilities.messages import LPLError, check_range
from lpl_lightning.utilities.parts import Part


class Mixing(Part):
    """Mixes each image with a partner from its own process's part of the batch. A subclass writes :meth:`blend`.

    Args:
        alpha: The share that an image keeps is drawn from Beta(α, α), once per batch.
        chance: The chance that a batch is mixed.
        rare_partners: Draw each partner with a chance ∝ 1/n, n being its class's training images, as in CMO (Park et
            al., 2022). CMO draws from the whole data set; a batch may lack the rarest classes, so they gain less here.
        off_epochs: The number of last epochs without mixing.
    """

    def __init__(
        self, *, alpha: float = 1.0, chance: float = 1.0, rare_partners: bool = False, off_epochs: int = 0
    ) -> None:
        check_range("alpha", alpha, open_low=True)
        check_range("chance", chance, 0, 1)
        check_range("off_epochs", off_epochs)
        self.alpha = alpha
        self.chance = chance
        self.rare_partners = rare_partners
        self.off_epochs = off_epochs

    def blend(self, inputs: Tensor, others: Tensor, share: float, random: np.random.Generator) -> tuple[Tensor, float]:
        """Return inputs that keep about ``share`` of themselves, and the share that they did keep."""
        raise NotImplementedError

    def is_on(self, epoch: int, max_epochs: int | None) -> bool:
        if not self.off_epochs:
            return True
        if max_epochs is None or max_epochs < 0:
            raise LPLError("off_epochs counts back from the last epoch, so the Trainer needs max_epochs.")
        return epoch < max_epochs - self.off_epochs

    def mix(
        self, inputs: Any, target: Tensor, class_counts: list[int], random: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return mixed inputs and soft targets or, by chance, the batch as it is.

        ``random`` decides what holds for the whole batch. The partners are drawn by PyTorch, on the device.
        """
        self._check_batch(inputs, target, len(class_counts))
        if not len(target) or random.random() >= self.chance:
            return inputs, target
        partners = self._partners(target.long(), class_counts)
        drawn_share = float(random.beta(self.alpha, self.alpha))
        inputs, share = self.blend(inputs, inputs[partners], drawn_share, random)
        own = targets.one_hot(target, len(class_counts), torch.promote_types(inputs.dtype, torch.float32))
        return inputs, share * own + (1 - share) * own[partners]

    def _partners(self, target: Tensor, class_counts: list[int]) -> Tensor:
        """Return each row's partner. A row that is left out is mixed with no other."""
        ignored = target == targets.IGNORE_INDEX
        draws = torch.rand(len(target), device=target.device)
        if self.rare_partners:
            rarity = _rarity_of_classes(tuple(class_counts), target.device)
            edges = rarity[target.clamp_min(0)].masked_fill(ignored, 0).cumsum(0)
            partners = torch.searchsorted(edges, draws * edges[-1], right=True).clamp_max(len(target) - 1)
        else:
            partners = draws.argsort()
        rows = torch.arange(len(target), device=target.device)
        return torch.where(ignored | ignored[partners], rows, partners)

    def _check_batch(self, inputs: Any, target: Tensor, num_classes: int) -> None:
        name = type(self).__name__
        if not isinstance(inputs, Tensor) or not inputs.is_floating_point():
            found = inputs.dtype if isinstance(inputs, Tensor) else type(inputs).__name__
            raise LPLError(f"{name} needs the inputs as one float tensor, not {found}. Convert them in unpack().")
        if target.ndim != 1 or target.is_floating_point():
            raise LPLError(f"{name} needs integer class indices. If the batches are mixed already, leave mixing= out.")
        if targets.is_free_to_read(target):
            targets.check_indices(target.long(), num_classes)


class Mixup(Mixing):
    """Takes the weighted mean of each image and its partner. The arguments are those of :class:`Mixing`.

    Paper: Zhang et al., "mixup: beyond empirical risk minimization", 2018.

    Config: ``method/mixup``.

    Example:
        >>> import numpy as np
        >>> import torch
        >>> images, soft = Mixup().mix(torch.rand(4, 3, 8, 8), torch.arange(4) % 2, [9, 1], np.random.default_rng(0))
        >>> soft.shape
        torch.Size([4, 2])
    """

    def blend(self, inputs: Tensor, others: Tensor, share: float, random: np.random.Generator) -> tuple[Tensor, float]:
        return share * inputs + (1 - share) * others, share


class CutMix(Mixing):
    """Pastes a box from its partner into each image. The arguments are those of :class:`Mixing`.

    Paper: Yun et al., "CutMix: regularization strategy to train strong classifiers with localizable features", 2019.

    Config: ``method/cutmix``.

    Example:
        >>> import numpy as np
        >>> import torch
        >>> images, soft = CutMix().mix(torch.rand(4, 3, 8, 8), torch.arange(4) % 2, [9, 1], np.random.default_rng(0))
        >>> soft.shape
        torch.Size([4, 2])
    """

    def blend(self, inputs: Tensor, others: Tensor, share: float, random: np.random.Generator) -> tuple[Tensor, float]:
        if inputs.ndim != 4:
            raise LPLError(f"CutMix needs images (batch, channels, H, W), not {tuple(inputs.shape)}. Use Mixup.")
        height, width = inputs.shape[2:]
        side = math.sqrt(1 - share)
        top, bottom = _span(height, side, random)
        left, right = _span(width, side, random)
        mixed = inputs.clone()
        mixed[:, :, top:bottom, left:right] = others[:, :, top:bottom, left:right]
        return mixed, 1 - (bottom - top) * (right - left) / (height * width)


@lru_cache(maxsize=1)
def _rarity_of_classes(class_counts: tuple[int, ...], device: torch.device) -> Tensor:
    """Return 1/n, which is sent to the device only once."""
    return 1 / torch.tensor(class_counts, dtype=torch.float32, device=device).clamp_min(1)


def _span(size: int, fraction: float, random: np.random.Generator) -> tuple[int, int]:
    """Return the ends of a stretch of ``fraction·size`` pixels around any centre, cut off at the image's edges."""
    centre = int(random.integers(size))
    half = int(size * fraction / 2)
    return max(0, centre - half), min(size, centre + half)
