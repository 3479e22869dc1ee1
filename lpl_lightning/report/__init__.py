"""A run's results: recording them, and showing them as tables and plots."""

from lpl_lightning.runs.recorder import RunRecorder
from lpl_lightning.utilities.parts import name_after_package

__all__ = ["RunRecorder"]


name_after_package(__name__)
