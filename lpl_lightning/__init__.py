"""Class-level logit perturbation (LPL) for long-tail and multi-label classification, on PyTorch Lightning."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from lpl_lightning._moved import MovedFiles
from lpl_lightning.utilities.messages import LPLError, naming_missing_packages
from lpl_lightning.version import __version__

if TYPE_CHECKING:
    from lpl_lightning.callbacks import LogitPerturbationCallback
    from lpl_lightning.data import BalancedDataModule, LongTailDataModule, MultiLabelLongTailDataModule
    from lpl_lightning.modules import MultiLabelClassifier, SingleLabelClassifier
    from lpl_lightning.prediction.trained_model import load
    from lpl_lightning.runs.commands import fit

__all__ = [
    "BalancedDataModule",
    "LPLError",
    "LogitPerturbationCallback",
    "LongTailDataModule",
    "MultiLabelClassifier",
    "MultiLabelLongTailDataModule",
    "SingleLabelClassifier",
    "__version__",
    "fit",
    "load",
]

sys.meta_path.insert(0, MovedFiles())

# Lightning takes seconds to import, so these are imported when they are first used.
_PACKAGE_OF = {
    "BalancedDataModule": "data",
    "LogitPerturbationCallback": "callbacks",
    "LongTailDataModule": "data",
    "MultiLabelClassifier": "modules",
    "MultiLabelLongTailDataModule": "data",
    "SingleLabelClassifier": "modules",
    "fit": "runs.commands",
    "load": "prediction.trained_model",
}
_PACKAGES = (
    "callbacks",
    "data",
    "distributed",
    "estimators",
    "export",
    "functional",
    "labelling",
    "losses",
    "metrics",
    "modules",
    "networks",
    "perturbations",
    "selection",
    "theory",
    "tuning",
)


@naming_missing_packages()
def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _PACKAGE_OF:
        return getattr(importlib.import_module(f"{__name__}.{_PACKAGE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
