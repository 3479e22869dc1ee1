"""The groups and the other columns of the table that lists the images."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.readers import Reader
from lpl_lightning.data.readers.detection.reuse import read_with_fitting_options
from lpl_lightning.data.readers.tables.frames import as_cell
from lpl_lightning.data.readers.tables.grid import column_key
from lpl_lightning.data.readers.unlabelled import read_unlabelled
from lpl_lightning.errors import LPLError, listing

_FOLDER = "folder"
_NO_GROUP = ("", "na", "n/a", "nan")


@dataclass(frozen=True)
class Groups:
    """The ``names`` of some groups in the order in which they come, each image's group, and the table's ``column``."""

    names: list[object]
    of_image: Tensor
    column: object


def table_of(split: Split, reader: Reader | None) -> pd.DataFrame | None:
    """Return each image's row of the table that lists it. A labelled split keeps none, so its file is read again."""
    if split.table is not None or not split.rows or not os.path.isfile(split.origin):
        return split.table
    try:
        catalog = read_with_fitting_options(split.origin, reader, lambda own: read_unlabelled(split.origin, own))
    except LPLError:
        return None
    listed = catalog.splits["predict"]
    places = pd.Index(listed.rows).get_indexer(pd.Index(np.asarray(split.rows)[split.index]))
    return None if listed.table is None or (places < 0).any() else listed.table.iloc[places]


def groups_by(column: str, split: Split, table: pd.DataFrame | None) -> Groups:
    """Group the images by a column, or by their folders. An image without a value stands alone, under its path."""
    headers = [] if table is None else list(map(str, table.columns))
    matches = [place for place, name in enumerate(headers) if name == column]
    matches += [place for place, name in enumerate(headers) if column_key(name) == column_key(column)]
    if table is not None and matches:
        values = table.iloc[:, matches[0]].tolist()
    elif column == _FOLDER and split.has_files:
        values = [os.path.dirname(split.name(image)) or "." for image in range(len(split))]
    elif table is None:
        cure = " Or use --by folder." if split.has_files else ""
        raise LPLError(f"--by {column} needs a table of the images with that column: give that file itself.{cure}")
    else:
        raise LPLError(f"--by {column}: the table has no such column. It has {listing(map(repr, headers))}.")
    numbers: dict[object, int] = {}
    of_image = []
    for image, value in enumerate(values):
        name = split.name(image) if pd.isna(value) or as_cell(value).casefold() in _NO_GROUP else value
        of_image.append(numbers.setdefault(name, len(numbers)))
    return Groups(list(numbers), torch.tensor(of_image), headers[matches[0]] if matches else None)


def shared_cells(table: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Return a row for each group, with the cells on which its images agree. A column that never does is left out."""
    numbers = groups.of_image.numpy()
    firsts = np.unique(numbers, return_index=True)[1]
    agreed = table.astype(str).groupby(numbers).nunique(dropna=False).to_numpy() == 1
    has_company = np.bincount(numbers) > 1
    kept = agreed[has_company].any(0) | ~has_company.any()
    return table.iloc[firsts].astype(object).where(agreed, None).loc[:, kept]
