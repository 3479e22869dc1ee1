"""Short rows in place of a network's features, so that a whole pool can be searched in a moment."""

import torch
import torch.nn.functional as F
from torch import Tensor

_WIDTH = 192
_MOST_ROWS_TO_FIT = 4096
_ROWS_AT_ONCE = 8192
_TINY = 1e-12


def compress(features: Tensor) -> Tensor:
    """Standardise features (N, D) and project them on their principal axes. The rows have length 1."""
    sample = features[:: 1 + len(features) // _MOST_ROWS_TO_FIT].float()
    mean = sample.mean(0)
    spread = sample.std(0, correction=0)
    spread = spread.clamp_min(0.25 * spread.mean() + _TINY)  # a nearly dead feature must not be blown up
    standardised = F.normalize((sample - mean) / spread)
    _, axes = torch.linalg.eigh((standardised.T @ standardised).double())
    projection = axes[:, -_WIDTH:].float() / spread[:, None]
    return torch.cat([F.normalize((part - mean) @ projection) for part in features.split(_ROWS_AT_ONCE)])
