"""Readers, sampling, transforms and the DataModules."""

from lpl_lightning.data.datamodules import (
    BalancedDataModule,
    ImageDataModule,
    LongTailDataModule,
    MultiLabelLongTailDataModule,
)
from lpl_lightning.data.images import open_image
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.mosaics import FashionMosaics
from lpl_lightning.data.readers import (
    COCO,
    CUB,
    VOC,
    YOLO,
    CIFARBatches,
    IDXFiles,
    ImageFolders,
    INaturalist,
    LabelTable,
    PathLists,
    Reader,
    VOCFiles,
)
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
    "LabelTable",
    "LongTailDataModule",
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
