"""torchmetrics classes, and scores with intervals. All take raw logits, and none depends on the batching."""

from lpl_lightning.metrics.counters import (
    CalibrationError,
    ClassAccuracy,
    ClassF1,
    LabelAveragePrecision,
    LabelF1,
    MeanAveragePrecision,
)
from lpl_lightning.metrics.scores import Scores, paired_difference

__all__ = [
    "CalibrationError",
    "ClassAccuracy",
    "ClassF1",
    "LabelAveragePrecision",
    "LabelF1",
    "MeanAveragePrecision",
    "Scores",
    "paired_difference",
]
