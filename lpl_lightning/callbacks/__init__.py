"""Callbacks that work with any LightningModule."""

from lpl_lightning.callbacks.logit_perturbation import LogitPerturbationCallback
from lpl_lightning.callbacks.loss_variation import LossVariation

__all__ = ["LogitPerturbationCallback", "LossVariation"]
