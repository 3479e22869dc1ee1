"""Centre loss."""

import torch
from torch import Tensor, nn

from lpl_lightning.functional.precision import without_autocast
from lpl_lightning.losses.cross_entropy import CrossEntropy
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import check_range


class CenterLoss(CrossEntropy):
    """Cross-entropy plus ``½λ·‖x - c_y‖²``, where x is the last layer's input. Call it with ``features=`` (B, D).

    The centres start at zero and get no gradient. After each training batch, over all processes, a class with n rows
    moves its centre by ``α·Σ(x - c)/(1 + n)``. A row with a soft target counts toward each class by its share.

    Simplified: nothing, but λ and α are the paper's values for faces.

    Paper: Wen et al., "A discriminative feature learning approach for deep face recognition", 2016.

    Config: ``method/center_loss``.

    Args:
        strength: λ.
        centre_rate: α.

    Example:
        >>> loss = CenterLoss(strength=1)
        >>> loss(torch.tensor([[50.0, 0.0]]), torch.tensor([0]), features=torch.tensor([[4.0]]))
        tensor(8.)
        >>> loss.centres
        tensor([[1.],
                [0.]])
    """

    needs_features = True

    def __init__(self, *, strength: float = 0.003, centre_rate: float = 0.5) -> None:
        super().__init__()
        check_range("strength", strength)
        check_range("centre_rate", centre_rate, 0, 1)
        self.strength = strength
        self.centre_rate = centre_rate
        self.centres: Tensor = nn.Buffer(torch.zeros(0))

    def size_for(self, num_features: int | None, num_classes: int, like: Tensor) -> None:
        if num_features is not None and self.centres.shape != (num_classes, num_features):
            dtype = torch.promote_types(like.dtype, torch.float32)
            self.centres = like.new_zeros(num_classes, num_features, dtype=dtype)

    def forward(self, logits: Tensor, target: Tensor, *, features: Tensor | None = None) -> Tensor:
        logits, shares = self.checked_shares(logits, target)
        features = self.required("features", features).to(logits.dtype)
        self.size_for(features.shape[1], logits.shape[1], logits)
        centres = self.centres.to(logits.dtype, copy=True)  # the backward pass needs them as they are now
        with without_autocast(logits.device):
            products = features @ centres.T
            squared_distances = features.square().sum(1, keepdim=True) - 2 * products + centres.square().sum(1)
            if self.training:
                self._move_centres(features.detach(), shares)
        pull = (shares * squared_distances).sum() / shares.sum().clamp_min(1)
        return super().forward(logits, target) + self.strength / 2 * pull

    def _move_centres(self, features: Tensor, shares: Tensor) -> None:
        totals = global_sum(torch.cat([shares.T @ features, shares.sum(0).unsqueeze(1)], dim=1))
        sums, rows = totals[:, :-1], totals[:, -1:]
        self.centres += self.centre_rate * (sums - rows * self.centres) / (1 + rows)
