"""What a trained classifier does to its logits: the fitted decisions, and the prior that the user asks for."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.prior_table import in_class_order, read_prior_table
from lpl_lightning.decisions.priors import stated_prior, training_prior
from lpl_lightning.errors import LPLError, listing

Prior = str | os.PathLike[str] | Mapping[str, float]

_LEAST_SHARE = 1e-30  # keeps the logit of a class that is ruled out finite


class DecisionRule:
    """Plain data beside the weights, so that neither weight averaging nor a change of precision touches it.

    Attributes:
        record: What ``Decisions`` fitted, or None.
        method: The perturbation, loss and sampling of training as plain data, or None before training.
        prior: The class shares to predict for, or None for those that the model has learnt.
    """

    def __init__(self) -> None:
        self.record: dict[str, Any] | None = None
        self.method: dict[str, Any] | None = None
        self.prior: Tensor | None = None

    def load(self, header: dict[str, Any]) -> None:
        self.record = header.get("decisions")
        self.method = header.get("method")

    def fitted(self, name: str) -> Any:
        return None if self.record is None else self.record.get(name)

    def thresholds(self) -> Tensor | None:
        thresholds = self.fitted("thresholds")
        return None if thresholds is None else torch.tensor(thresholds, dtype=torch.float64)

    def apply(self, logits: Tensor, info: DataInfo | None) -> Tensor:
        temperature = self.fitted("temperature")
        if temperature is not None:
            logits = logits / temperature
        if self.prior is not None and info is not None:
            logits = logits + self.shift(info).to(logits.dtype).to(logits.device)
        return logits

    def shift(self, info: DataInfo) -> Tensor:
        """Return what Bayes' rule adds to each logit, to go from the learnt prior to the wanted one."""
        if self.prior is None:
            return torch.zeros(len(info.class_names), dtype=torch.float64)
        return self.prior.clamp_min(_LEAST_SHARE).log() - self.learnt_prior(info).log()

    def learnt_prior(self, info: DataInfo) -> Tensor:
        fitted = self.fitted("learnt_prior")
        if fitted is not None:
            return torch.tensor(fitted, dtype=torch.float64)
        return stated_prior(self.method or {}, info.class_counts).shares

    def use_prior(self, prior: Prior | None, info: DataInfo | None) -> None:
        if prior is None:
            self.prior = None
            return
        if info is None:
            raise LPLError("A prior needs a trained model. Fit it, or use load_from_checkpoint, first.")
        if info.task == "multi_label":
            raise LPLError(
                "A prior is for single-label models, whose classes exclude each other. "
                "For more or fewer labels per image, give lpl predict a --threshold."
            )
        frequencies = torch.tensor(_frequencies(prior, info), dtype=torch.float64)
        self.prior = frequencies / frequencies.sum()
        if self.record is None:
            self._say_what_is_assumed(info)

    def _say_what_is_assumed(self, info: DataInfo) -> None:
        left_out = ["its training"] if self.method is None else stated_prior(self.method, info.class_counts).left_out
        if left_out:
            rank_zero_warn(
                f"The correction assumes that {listing(left_out)} did not change the prior that the model has learnt. "
                "A model trained with --config method/decisions has that measured."
            )


def _frequencies(prior: Prior, info: DataInfo) -> list[float]:
    if isinstance(prior, Mapping):
        return in_class_order(prior.items(), info.class_names, "The prior")
    if not isinstance(prior, str | os.PathLike):
        raise LPLError(f"The prior must be 'balanced', 'training', a file or a dict, not a {type(prior).__name__}.")
    if prior == "balanced":
        return [1.0] * len(info.class_names)
    if prior == "training":
        return training_prior(info.class_counts).tolist()
    return read_prior_table(prior, info.class_names)
