"""The two LightningModules and their learning-rate schedules."""

from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.modules.multi_label import MultiLabelClassifier
from lpl_lightning.modules.schedules import Cosine, MultiStep, OneCycle, Schedule, TorchScheduler
from lpl_lightning.modules.single_label import SingleLabelClassifier

__all__ = [
    "Classifier",
    "Cosine",
    "MultiLabelClassifier",
    "MultiStep",
    "OneCycle",
    "Schedule",
    "SingleLabelClassifier",
    "TorchScheduler",
]
