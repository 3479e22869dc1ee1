"""From what a user says of the classes' frequencies to each class's share."""

import os
from collections.abc import Mapping

import torch
from torch import Tensor

from lpl_lightning.data.info import DataInfo
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.utilities.errors import LPLError

Prior = str | os.PathLike[str] | Mapping[str, float]


def shares_of(prior: Prior, info: DataInfo | None) -> Tensor:
    """Return each class's share under ``"balanced"``, ``"training"``, a table's path, or frequencies by class name."""
    if info is None:
        raise LPLError("A prior needs a trained model. Fit it, or use load_from_checkpoint, first.")
    if info.task == "multi_label":
        raise LPLError(
            "A prior is for single-label models, whose classes exclude each other. "
            "For more or fewer labels per image, give lpl predict a --threshold."
        )
    frequencies = torch.tensor(_frequencies(prior, info), dtype=torch.float64)
    return frequencies / frequencies.sum()


def _frequencies(prior: Prior, info: DataInfo) -> list[float]:
    if not isinstance(prior, str | os.PathLike | Mapping):
        raise LPLError(f"The prior must be 'balanced', 'training', a file or a dict, not a {type(prior).__name__}.")
    if prior == "balanced":
        return [1.0] * len(info.class_names)
    if prior == "training":
        return training_prior(info.class_counts).tolist()
    from lpl_lightning.readers import prior_table

    if isinstance(prior, Mapping):
        return prior_table.in_class_order(prior.items(), info.class_names, "The prior")
    return prior_table.read_prior_table(prior, info.class_names)
