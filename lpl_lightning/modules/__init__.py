"""The two LightningModules, and the parts that shape their training."""

from lpl_lightning.modules.averaging import MovingAverage
from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.modules.mixing import CutMix, Mixing, Mixup
from lpl_lightning.modules.multi_label import MultiLabelClassifier
from lpl_lightning.modules.muon import Muon
from lpl_lightning.modules.schedules import Cosine, MultiStep, OneCycle, Schedule, TorchScheduler
from lpl_lightning.modules.second_stage import SecondStage
from lpl_lightning.modules.single_label import SingleLabelClassifier

__all__ = [
    "Classifier",
    "Cosine",
    "CutMix",
    "Mixing",
    "Mixup",
    "MovingAverage",
    "MultiLabelClassifier",
    "MultiStep",
    "Muon",
    "OneCycle",
    "Schedule",
    "SecondStage",
    "SingleLabelClassifier",
    "TorchScheduler",
]
