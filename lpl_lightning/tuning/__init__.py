"""Features in, a fitted head out: the choice of backbone and method, and what ``tuning=`` does to a classifier."""

from lpl_lightning.decisions.rule import Decisions
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.utilities.parts import name_after_package

__all__ = ["Decisions", "HeadTuning"]

name_after_package(__name__)
