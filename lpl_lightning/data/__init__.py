"""Readers, sampling, transforms and the DataModules."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from lpl_lightning.data.images import open_image

if TYPE_CHECKING:
    from lpl_lightning.data.datamodules import (
        BalancedDataModule,
        ImageDataModule,
        LongTailDataModule,
        MultiLabelLongTailDataModule,
    )
    from lpl_lightning.data.info import DataInfo
    from lpl_lightning.data.sampling import ClassAwareSampling, ClassBalancedSampling, Sampling, SquareRootSampling
    from lpl_lightning.data.sources import CIFAR10, CIFAR100, FashionExcerpt, FashionMNIST, FashionMosaics, Source
    from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos, SmallImages, Transform, WholePhotos
    from lpl_lightning.readers import (
        COCO,
        CUB,
        VOC,
        YOLO,
        CIFARBatches,
        IDXFiles,
        ImageFolders,
        INaturalist,
        LabelMe,
        LabelTable,
        MedMNIST,
        PathLists,
        Reader,
        VOCFiles,
    )

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "COCO",
    "CUB",
    "VOC",
    "YOLO",
    "BalancedDataModule",
    "CIFARBatches",
    "ClassAwareSampling",
    "ClassBalancedSampling",
    "CroppedPhotos",
    "DataInfo",
    "FashionExcerpt",
    "FashionMNIST",
    "FashionMosaics",
    "IDXFiles",
    "INaturalist",
    "ImageDataModule",
    "ImageFolders",
    "LabelMe",
    "LabelTable",
    "LongTailDataModule",
    "MedMNIST",
    "MultiLabelLongTailDataModule",
    "PathLists",
    "Reader",
    "Sampling",
    "ScaledPhotos",
    "SmallImages",
    "Source",
    "SquareRootSampling",
    "Transform",
    "VOCFiles",
    "WholePhotos",
    "open_image",
]

# These need Lightning or torchvision, which take seconds to import, and which reading a folder does without.
_SLOW_MODULES = ("datamodules", "info", "sampling", "sources", "transforms")
_READERS = "lpl_lightning.readers"


def __getattr__(name: str) -> Any:
    """Import them all at once, since a config can name a class without its module only if that has been imported."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if hasattr(sys.modules.get(_READERS), name):  # lpl inspect does not wait for the others
        return getattr(sys.modules[_READERS], name)
    modules = [importlib.import_module(f"{__name__}.{module}") for module in _SLOW_MODULES]
    holder = next((module for module in modules if name in vars(module)), None)
    return getattr(holder or importlib.import_module(_READERS), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
