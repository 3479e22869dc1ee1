"""The class shares that a training method teaches a model's logits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lpl_lightning.losses import CrossEntropy, Focal
from lpl_lightning.losses.base import class_balanced_weights
from lpl_lightning.parts import Spec, class_path
from lpl_lightning.perturbations import Compose, LogitAdjustment

# By their stored names, since importing the data package would import Lightning.
_SHUFFLING = "lpl_lightning.data.Sampling"
_SAMPLING_BY_ROOT = "lpl_lightning.data.SquareRootSampling"
_SAMPLING_BY_CLASS = ("lpl_lightning.data.ClassBalancedSampling", "lpl_lightning.data.ClassAwareSampling")


@dataclass(frozen=True)
class StatedPrior:
    """What follows from a method's settings alone.

    Attributes:
        shares: One per class, with the sum 1.
        left_out: The parts whose effect has no formula. They are taken to have none.
    """

    shares: Tensor
    left_out: list[str]


def training_prior(class_counts: Sequence[int]) -> Tensor:
    """Return each class's share of the training images. As in the methods, an empty class counts as the rarest."""
    counts = _filled_counts(class_counts)
    return counts / counts.sum()


def stated_prior(method: dict[str, Any], class_counts: Sequence[int]) -> StatedPrior:
    """Return the prior at the optimum of the training loss.

    ``method`` describes ``perturbation``, ``loss`` and ``sampling`` as a checkpoint does, so the answer does not depend
    on the parts that a loaded model happens to have. None is the default of each.
    """
    training = training_prior(class_counts)
    shares = training
    left_out = []
    for part in _parts_of(method):
        kind = part["class_path"]
        settings = part.get("init_args", {})
        if kind == class_path(LogitAdjustment):
            shares = shares / training ** settings["strength"]
        elif kind == _SAMPLING_BY_ROOT:
            shares = shares / training.sqrt()
        elif kind in _SAMPLING_BY_CLASS:
            shares = shares / training
        elif kind in (class_path(CrossEntropy), class_path(Focal)):
            if settings.get("beta") is not None and settings.get("start", 0) < 1:
                shares = shares * class_balanced_weights(_filled_counts(class_counts), settings["beta"])
        elif kind != _SHUFFLING:
            left_out.append(kind.rpartition(".")[2])
    return StatedPrior(shares / shares.sum(), left_out)


def _parts_of(method: dict[str, Any]) -> Iterator[Spec]:
    pending = [part for part in method.values() if part is not None]
    while pending:
        part = pending.pop(0)
        if part["class_path"] == class_path(Compose):
            pending += part["init_args"]["perturbations"]
        else:
            yield part


def _filled_counts(class_counts: Sequence[int]) -> Tensor:
    counts = torch.tensor(class_counts, dtype=torch.float64)
    return counts.clamp_min(min(filter(None, class_counts), default=1))
