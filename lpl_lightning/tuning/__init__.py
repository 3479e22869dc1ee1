"""Choosing settings from tensors alone: folds, the method, the head and the decisions. No Lightning."""

from lpl_lightning.decisions.fitting import Decisions
from lpl_lightning.parts import name_after_package
from lpl_lightning.tuning.settings import HeadTuning

__all__ = ["Decisions", "HeadTuning"]

name_after_package(__name__)
