"""Readers, sampling, transforms and the DataModules."""

import importlib
from typing import TYPE_CHECKING, Any

from lpl_lightning.data.images import open_image
from lpl_lightning.data.readers import (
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

if TYPE_CHECKING:
    from lpl_lightning.data.datamodules import (
        BalancedDataModule,
        ImageDataModule,
        LongTailDataModule,
        MultiLabelLongTailDataModule,
    )
    from lpl_lightning.data.info import DataInfo
    from lpl_lightning.data.mosaics import FashionMosaics
    from lpl_lightning.data.sampling import ClassAwareSampling, ClassBalancedSampling, Sampling, SquareRootSampling
    from lpl_lightning.data.sources import CIFAR10, CIFAR100, FashionExcerpt, FashionMNIST, Source
    from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos, SmallImages, Transform, WholePhotos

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
_SLOW_MODULES = ("datamodules", "info", "mosaics", "sampling", "sources", "transforms")


def __getattr__(name: str) -> Any:
    """Import them all at once, since a config can name a class without its module only if that has been imported."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for module in _SLOW_MODULES:
        contents = vars(importlib.import_module(f"{__name__}.{module}"))
        globals().update({key: contents[key] for key in __all__ if key in contents})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
