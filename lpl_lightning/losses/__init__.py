"""Criteria, one per file, usable without Lightning. Each is called as ``loss(logits, target)``."""

from lpl_lightning.losses.asymmetric import AsymmetricLoss
from lpl_lightning.losses.base import Loss
from lpl_lightning.losses.bce import BCE
from lpl_lightning.losses.center import CenterLoss
from lpl_lightning.losses.cross_entropy import CrossEntropy
from lpl_lightning.losses.disturb_label import DisturbLabel
from lpl_lightning.losses.focal import Focal
from lpl_lightning.losses.focal_bce import FocalBCE
from lpl_lightning.losses.lq import Lq
from lpl_lightning.losses.meta_weight import MetaWeight
from lpl_lightning.losses.rebalanced_bce import RebalancedBCE
from lpl_lightning.losses.reweighted_bce import ReweightedBCE

__all__ = [
    "BCE",
    "AsymmetricLoss",
    "CenterLoss",
    "CrossEntropy",
    "DisturbLabel",
    "Focal",
    "FocalBCE",
    "Loss",
    "Lq",
    "MetaWeight",
    "RebalancedBCE",
    "ReweightedBCE",
]
