"""A head that follows the graph of the labels."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.networks.heads import Head
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import check_range


class MLGCNHead(Head):
    """A multi-label head whose weights are ``A·leaky_relu(A·W₁)·W₂``, where A is the graph of labels that co-occur.

    Label i has an edge to j if at least ``threshold`` of its images have j too. Its edges share the weight
    ``neighbour_share``, and it keeps the rest. A is that matrix, divided on both sides by the roots of its row sums.

    Simplified: labels enter as one-hot vectors, not as word vectors. Their co-occurrence is counted over the training
    batches so far, and so follows the sampling. The backbone's pooling stays as it is. The bias is ours.

    Paper: Chen et al., "Multi-label image recognition with graph convolutional networks", 2019.

    Config: ``method/ml_gcn``.

    Args:
        width: Width of the graph network's hidden layer.
        threshold: The paper's τ.
        neighbour_share: The paper's p.
        in_features: Width of the network's output. Not needed if the network has ``num_features``.

    Example:
        >>> head = MLGCNHead(width=4)
        >>> head.build(8, 3)
        >>> head(torch.ones(2, 8))[0].shape
        torch.Size([2, 3])
    """

    task = "multi_label"
    learns_from_labels = True

    def __init__(
        self, *, width: int = 1024, threshold: float = 0.4, neighbour_share: float = 0.2, in_features: int | None = None
    ) -> None:
        super().__init__(in_features=in_features)
        check_range("width", width, 1)
        check_range("threshold", threshold, 0, 1, open_low=True)
        check_range("neighbour_share", neighbour_share, 0, 0.99)
        self.width = width
        self.threshold = threshold
        self.neighbour_share = neighbour_share

    def build(self, in_features: int, num_classes: int) -> None:
        self.neck = nn.Linear(in_features, self.width, bias=False)  # W₂, applied to the features instead
        self.last = nn.Linear(self.width, num_classes)  # W₁
        self.together: Tensor = nn.Buffer(torch.zeros(num_classes, num_classes))

    def logits(self, features: Tensor) -> Tensor:
        graph = self.graph()
        hidden = F.leaky_relu(graph @ self.last.weight, 0.2)
        return F.linear(features, graph @ hidden, self.last.bias)

    def graph(self) -> Tensor:
        """Return A (C, C)."""
        itself = torch.eye(len(self.together), dtype=self.together.dtype, device=self.together.device)
        chances = self.together / self.together.diagonal().clamp_min(1).unsqueeze(1)
        edges = (chances >= self.threshold) * (1 - itself)
        edges = edges / edges.sum(1, keepdim=True).clamp_min(1)
        graph = self.neighbour_share * edges + (1 - self.neighbour_share) * itself
        scales = graph.sum(1).rsqrt()
        return scales.unsqueeze(1) * graph * scales

    def observe(self, features: Tensor, members: Tensor) -> None:
        self.together += global_sum(members.T @ members)
