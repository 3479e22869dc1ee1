"""One reader per format, and the detection that weighs them."""

from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.detection.detect import read_data
from lpl_lightning.data.readers.formats.cifar import CIFARBatches
from lpl_lightning.data.readers.formats.coco import COCO
from lpl_lightning.data.readers.formats.cub import CUB
from lpl_lightning.data.readers.formats.folders import ImageFolders
from lpl_lightning.data.readers.formats.idx import IDXFiles
from lpl_lightning.data.readers.formats.inaturalist import INaturalist
from lpl_lightning.data.readers.formats.labelme import LabelMe
from lpl_lightning.data.readers.formats.lists import PathLists
from lpl_lightning.data.readers.formats.medmnist import MedMNIST
from lpl_lightning.data.readers.formats.voc import VOC
from lpl_lightning.data.readers.formats.voc_files import VOCFiles
from lpl_lightning.data.readers.formats.yolo import YOLO
from lpl_lightning.data.readers.tables.label_table import LabelTable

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
