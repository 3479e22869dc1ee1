"""Class-level logit perturbation (LPL) for long-tail and multi-label classification, on PyTorch Lightning."""

from lpl_lightning.callbacks import LogitPerturbationCallback
from lpl_lightning.data import BalancedDataModule, LongTailDataModule, MultiLabelLongTailDataModule
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.version import __version__

__all__ = [
    "BalancedDataModule",
    "LPLError",
    "LogitPerturbationCallback",
    "LongTailDataModule",
    "MultiLabelClassifier",
    "MultiLabelLongTailDataModule",
    "SingleLabelClassifier",
    "__version__",
]
