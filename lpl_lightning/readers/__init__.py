"""A path or a DataFrame in, the labelled images out: one reader per format, and the detection that weighs them."""

from lpl_lightning.data.catalog import Reader
from lpl_lightning.readers.formats.arrays import CIFARBatches, IDXFiles, MedMNIST
from lpl_lightning.readers.formats.coco import COCO, INaturalist
from lpl_lightning.readers.formats.folders import ImageFolders
from lpl_lightning.readers.formats.labelme import LabelMe
from lpl_lightning.readers.formats.lists import CUB, PathLists
from lpl_lightning.readers.formats.voc import VOC, VOCFiles
from lpl_lightning.readers.formats.yolo import YOLO
from lpl_lightning.readers.reading import read_data
from lpl_lightning.readers.tables.label_table import LabelTable
from lpl_lightning.utilities.parts import name_after_package

__all__ = [
    "COCO",
    "CUB",
    "VOC",
    "YOLO",
    "CIFARBatches",
    "IDXFiles",
    "INaturalist",
    "ImageFolders",
    "LabelMe",
    "LabelTable",
    "MedMNIST",
    "PathLists",
    "Reader",
    "VOCFiles",
    "read_data",
]


name_after_package(__name__, "lpl_lightning.data")
