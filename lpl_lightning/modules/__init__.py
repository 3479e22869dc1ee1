"""The two LightningModules, their learning-rate schedules, and the mixing of their batches."""

from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.modules.mixing import CutMix, Mixing, Mixup
from lpl_lightning.modules.multi_label import MultiLabelClassifier
from lpl_lightning.modules.schedules import Cosine, MultiStep, OneCycle, Schedule, TorchScheduler
from lpl_lightning.modules.single_label import SingleLabelClassifier

__all__ = [
    "Classifier",
    "Cosine",
    "CutMix",
    "Mixing",
    "Mixup",
    "MultiLabelClassifier",
    "MultiStep",
    "OneCycle",
    "Schedule",
    "SingleLabelClassifier",
    "TorchScheduler",
]
