"""Choosing the reader."""

from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.readers.base import Reader
from lpl_lightning.data.readers.cifar import CIFARBatches
from lpl_lightning.data.readers.coco import COCO
from lpl_lightning.data.readers.folders import ImageFolders
from lpl_lightning.data.readers.idx import IDXFiles
from lpl_lightning.data.readers.inaturalist import INaturalist
from lpl_lightning.data.readers.lists import PathLists
from lpl_lightning.data.readers.table import LabelTable
from lpl_lightning.data.readers.voc import VOC
from lpl_lightning.errors import LPLError

_MOST_SPECIFIC_FIRST = (CIFARBatches, IDXFiles, VOC, COCO, INaturalist, PathLists, LabelTable, ImageFolders)


def read_data(root: str | Path, reader: Reader | None = None, task: Task | None = None) -> Catalog:
    """Read a folder or a label file, with the first reader that recognises it unless one is given."""
    path = Path(root).expanduser()
    try:
        if not path.exists():
            raise LPLError(f"The data path {path} does not exist. Give the folder or table that holds your labels.")
        candidates = (reader_class() for reader_class in _MOST_SPECIFIC_FIRST)
        reader = reader or next((candidate for candidate in candidates if candidate.recognises(path)), None)
        if reader is None:
            raise LPLError(
                f"Found no labelled images in {path}.\nGive a folder with one sub-folder per class, a CSV or TSV "
                "table, or a data set in its published layout. Unpack archives, and save spreadsheets as CSV, first."
            )
        return reader.read(path, task)
    except OSError as error:
        raise LPLError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
