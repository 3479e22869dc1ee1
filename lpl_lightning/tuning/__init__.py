"""Choosing settings from tensors alone: folds, the method, the head and the decisions. No Lightning."""

from lpl_lightning.tuning.decisions import Decisions
from lpl_lightning.tuning.settings import HeadTuning

__all__ = ["Decisions", "HeadTuning"]
