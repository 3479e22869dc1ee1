"""One reader per format, and the detection that weighs them."""

from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.cifar import CIFARBatches
from lpl_lightning.data.readers.coco import COCO
from lpl_lightning.data.readers.cub import CUB
from lpl_lightning.data.readers.detect import read_data
from lpl_lightning.data.readers.folders import ImageFolders
from lpl_lightning.data.readers.idx import IDXFiles
from lpl_lightning.data.readers.inaturalist import INaturalist
from lpl_lightning.data.readers.lists import PathLists
from lpl_lightning.data.readers.table import LabelTable
from lpl_lightning.data.readers.voc import VOC
from lpl_lightning.data.readers.voc_files import VOCFiles
from lpl_lightning.data.readers.yolo import YOLO

__all__ = [
    "COCO",
    "CUB",
    "VOC",
    "YOLO",
    "CIFARBatches",
    "IDXFiles",
    "INaturalist",
    "ImageFolders",
    "LabelTable",
    "PathLists",
    "Reader",
    "VOCFiles",
    "read_data",
]
