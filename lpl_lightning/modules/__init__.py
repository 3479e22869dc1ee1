"""The two LightningModules, and the parts that shape their training."""

from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.modules.multi_label import MultiLabelClassifier
from lpl_lightning.modules.single_label import SingleLabelClassifier
from lpl_lightning.parts import name_after_package
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.mixing import CutMix, Mixing, Mixup
from lpl_lightning.training.muon import Muon
from lpl_lightning.training.schedules import Cosine, MultiStep, OneCycle, Schedule, TorchScheduler
from lpl_lightning.training.second_stage import SecondStage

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

name_after_package(__name__)
