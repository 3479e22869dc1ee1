"""One reader per format."""

from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.cifar import CIFARBatches
from lpl_lightning.data.readers.coco import COCO
from lpl_lightning.data.readers.detect import read_data
from lpl_lightning.data.readers.folders import ImageFolders
from lpl_lightning.data.readers.idx import IDXFiles
from lpl_lightning.data.readers.inaturalist import INaturalist
from lpl_lightning.data.readers.lists import PathLists
from lpl_lightning.data.readers.table import LabelTable
from lpl_lightning.data.readers.voc import VOC

__all__ = [
    "COCO",
    "VOC",
    "CIFARBatches",
    "IDXFiles",
    "INaturalist",
    "ImageFolders",
    "LabelTable",
    "PathLists",
    "Reader",
    "read_data",
]
