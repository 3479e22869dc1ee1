"""torchmetrics classes. All take raw logits, and none depends on how the samples were batched."""

from lpl_lightning.metrics.accuracy import ClassAccuracy
from lpl_lightning.metrics.average_precision import LabelAveragePrecision, MeanAveragePrecision
from lpl_lightning.metrics.calibration import CalibrationError

__all__ = ["CalibrationError", "ClassAccuracy", "LabelAveragePrecision", "MeanAveragePrecision"]
