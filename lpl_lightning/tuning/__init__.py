"""Choosing settings from tensors alone: folds, the method and the head. No Lightning."""

from lpl_lightning.tuning.settings import HeadTuning

__all__ = ["HeadTuning"]
