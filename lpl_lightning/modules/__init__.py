"""The two LightningModules, and the parts that shape their training."""

from lpl_lightning.modules.classifier import Classifier
from lpl_lightning.modules.tasks import MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.training.averaging import MovingAverage
from lpl_lightning.training.mixing import CutMix, Mixing, Mixup
from lpl_lightning.training.optimizers import Muon
from lpl_lightning.training.schedules import Cosine, MultiStep, OneCycle, Schedule, TorchScheduler
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.training.sharpness import SharpnessAware
from lpl_lightning.utilities.parts import name_after_package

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
    "SharpnessAware",
    "SingleLabelClassifier",
    "TorchScheduler",
]

name_after_package(__name__)
