"""Logit perturbations: one ``nn.Module`` per method, usable without Lightning."""

from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.perturbations.clouded_logits import CloudedLogits
from lpl_lightning.perturbations.compose import Compose
from lpl_lightning.perturbations.isda import ISDA
from lpl_lightning.perturbations.large_margin import LargeMargin
from lpl_lightning.perturbations.ldam import LDAM
from lpl_lightning.perturbations.logit_adjustment import LogitAdjustment
from lpl_lightning.perturbations.logit_compensation import LogitCompensation
from lpl_lightning.perturbations.lpl import LPL
from lpl_lightning.perturbations.multilabel_ldam import MultiLabelLDAM
from lpl_lightning.perturbations.multilabel_lpl import MultiLabelLPL
from lpl_lightning.perturbations.ntr import NTR
from lpl_lightning.perturbations.vector_scaling import VectorScaling

__all__ = [
    "ISDA",
    "LDAM",
    "LPL",
    "NTR",
    "CloudedLogits",
    "Compose",
    "LargeMargin",
    "LogitAdjustment",
    "LogitCompensation",
    "MultiLabelLDAM",
    "MultiLabelLPL",
    "Perturbation",
    "VectorScaling",
]
