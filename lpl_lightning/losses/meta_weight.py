"""Meta-Weight-Net."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.functional.precision import without_autocast
from lpl_lightning.losses.base import CleanBatch, Loss, losses_by_class
from lpl_lightning.utilities.distributed import global_batch
from lpl_lightning.utilities.messages import check_range


class MetaWeight(Loss):
    """Cross-entropy in which a small network turns each sample's loss into its weight.

    That network learns the weights with which a trial step would most lower the loss of a clean, balanced batch. Its
    gradient comes with this loss's backward pass, so the optimiser needs its parameters. The weights have a mean of 1
    over the batch of all processes. A classifier draws the clean batch from the validation split. In plain PyTorch,
    pass ``features=`` (B, D) and ``clean=(logits, features, classes)``.

    Simplified: the trial step is plain gradient descent of a fixed size, on the last linear layer alone, which spares
    the second-order pass through the network. Both networks share one optimiser and step together, not in turn.

    Paper: Shu et al., "Meta-Weight-Net: learning an explicit mapping for sample weighting", 2019.

    Config: ``method/meta_weight``.

    Args:
        width: Hidden units of the weighting network.
        trial_rate: The learning rate of the trial step.

    Example:
        >>> clean = torch.zeros(1, 4), torch.ones(1, 3), torch.tensor([2])
        >>> MetaWeight()(torch.zeros(1, 4), torch.tensor([0]), features=torch.ones(1, 3), clean=clean).exp().item()
        4.0
    """

    task = "single_label"
    takes_soft_targets = True
    needs_features = True
    needs_clean_batch = True

    def __init__(self, *, width: int = 100, trial_rate: float = 0.1) -> None:
        super().__init__()
        check_range("width", width, 1)
        check_range("trial_rate", trial_rate)
        self.trial_rate = trial_rate
        self.weighting = nn.Sequential(nn.Linear(1, width), nn.ReLU(), nn.Linear(width, 1), nn.Sigmoid())

    def forward(
        self, logits: Tensor, target: Tensor, *, features: Tensor | None = None, clean: CleanBatch | None = None
    ) -> Tensor:
        logits, shares = self.checked_shares(logits, target)
        features = self.required("features", features).to(logits.dtype)
        clean = self.required("clean", clean)
        rows, all_shares, own = global_batch(torch.cat([logits, features], dim=1), shares)
        all_logits, all_features = rows.split([logits.shape[1], features.shape[1]], dim=1)
        with without_autocast(logits.device):
            parts = self._parts_of_the_batch(_cross_entropy(all_logits, all_shares), all_shares.sum(1))
            gradients = parts.unsqueeze(1) * (all_logits.softmax(1) - all_shares)
            clean_loss = self._clean_loss_after_trial(gradients, all_features, clean)
        weights = parts[own].detach() * all_shares.sum()
        weighted = (weights * _cross_entropy(logits, shares)).sum() / shares.sum().clamp_min(1)
        return weighted + (clean_loss - clean_loss.detach())

    def _parts_of_the_batch(self, losses: Tensor, counted: Tensor) -> Tensor:
        """Return the rows' weights, with a sum of 1."""
        inputs = losses.unsqueeze(1).to(next(self.parameters()).dtype)
        weights = self.weighting(inputs).squeeze(1) * counted
        return weights / weights.sum().clamp_min(torch.finfo(weights.dtype).eps)

    def _clean_loss_after_trial(self, gradients: Tensor, features: Tensor, clean: CleanBatch) -> Tensor:
        """``gradients`` are those of the weighted loss by the training logits."""
        clean_logits, clean_features, clean_classes = clean
        overlaps = clean_features.detach().to(features.dtype) @ features.T + 1  # the 1 is the bias's
        moved = clean_logits.detach().to(features.dtype) - self.trial_rate * overlaps @ gradients
        return F.cross_entropy(moved, clean_classes)


def _cross_entropy(logits: Tensor, shares: Tensor) -> Tensor:
    return (losses_by_class(logits, shares) * shares).sum(1)
