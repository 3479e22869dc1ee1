"""A head with a memory of the classes."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.networks.heads import Head
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import check_range

_NEAREST = 1e-3  # a class of one image has its centroid on that image


class OLTRHead(Head):
    """The dynamic meta-embedding: features x borrow from a memory M of class centroids, for either task.

    ``v = r·(x + tanh(select(x)) ⊙ softmax(recall(x))·M)/γ``, where γ is the distance to the nearest centroid. The
    logits are ``scale·‖v‖²/(1 + ‖v‖²)`` times the cosines between v and the class weights, plus a bias.

    Simplified: there is one stage, with no modulated attention and no loss on the centroids. They are running means of
    the features of each class, or of each label's positives. The bias is ours, for labels that are mostly absent.
    Unknown classes are not rejected.

    Paper: Liu et al., "Large-scale long-tailed recognition in an open world", 2019.

    Config: ``method/oltr``.

    Args:
        scale: Factor on the cosines.
        reach: r, the distance at which an embedding keeps its length.
        memory_rate: How far one image draws a centroid to itself. Until then, centroids are plain means.
        in_features: Width of the network's output. Not needed if the network has ``num_features``.

    Example:
        >>> head = OLTRHead()
        >>> head.build(8, 3)
        >>> head(torch.ones(2, 8))[0].shape
        torch.Size([2, 3])
    """

    learns_from_labels = True

    def __init__(
        self, *, scale: float = 16.0, reach: float = 10.0, memory_rate: float = 0.05, in_features: int | None = None
    ) -> None:
        super().__init__(in_features=in_features)
        check_range("scale", scale, open_low=True)
        check_range("reach", reach, open_low=True)
        check_range("memory_rate", memory_rate, 0, 1, open_low=True)
        self.scale = scale
        self.reach = reach
        self.memory_rate = memory_rate

    def build(self, in_features: int, num_classes: int) -> None:
        self.recall = nn.Linear(in_features, num_classes)
        self.select = nn.Linear(in_features, in_features)
        self.last = nn.Linear(in_features, num_classes)
        self.centroids: Tensor = nn.Buffer(torch.zeros(num_classes, in_features))
        self.seen: Tensor = nn.Buffer(torch.zeros(num_classes, 1))

    def logits(self, features: Tensor) -> Tensor:
        centroids = self.centroids.clone()  # they move before the backward pass
        remembered = self.recall(features).softmax(1) @ centroids
        embedding = features + self.select(features).tanh() * remembered
        squared_length = self.reach**2 * embedding.square().sum(1, keepdim=True)
        # This is ‖v‖²/(1 + ‖v‖²), with both sides multiplied by γ².
        squashed = squared_length / (squared_length + _squared_distance_to_nearest(features, centroids))
        cosines = F.linear(F.normalize(embedding), F.normalize(self.last.weight))
        return self.scale * squashed * cosines + self.last.bias

    def observe(self, features: Tensor, members: Tensor) -> None:
        totals = global_sum(torch.cat([members.T @ features, members.sum(0).unsqueeze(1)], dim=1))
        sums, rows = totals[:, :-1], totals[:, -1:]
        weight = self.seen + rows
        self.centroids += (sums - rows * self.centroids) / weight.masked_fill(weight == 0, 1)
        self.seen.copy_(weight.clamp_max(1 / self.memory_rate - 1))


def _squared_distance_to_nearest(features: Tensor, centroids: Tensor) -> Tensor:
    beyond_own_length = centroids.square().sum(1) - 2 * features @ centroids.T
    squared = features.square().sum(1, keepdim=True) + beyond_own_length.amin(1, keepdim=True)
    return squared.clamp_min(_NEAREST**2)
