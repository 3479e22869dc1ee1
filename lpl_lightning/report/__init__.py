"""A run's results: recording them, and showing them as tables and plots."""

from lpl_lightning.report.recorder import RunRecorder

__all__ = ["RunRecorder"]
