"""pandas DataFrames, which are read as a table that lies in the working directory would be."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpl_lightning.data import limits
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.data.readers.tables.grid import Grid, Row

if TYPE_CHECKING:
    from pandas import DataFrame


class FrameSurvey(Survey):
    """Stands for a DataFrame as if it were a file called ``name``. Its rows are numbered from 1."""

    def __init__(self, frame: "DataFrame", name: str = "DataFrame") -> None:
        super().__init__(Path(name))
        self.is_file = True
        self.folder = Path()
        self.frame = frame
        self.grid = frame_grid(self.root, frame)

    def walk(self, folder: str | Path, **options: Any) -> Iterator[str]:
        """Never search the working directory: it may be a whole home folder, with namesakes of a missing file."""
        return iter(()) if folder == self.folder else super().walk(folder, **options)


def frame_grid(path: Path, frame: "DataFrame") -> Grid:
    """Spell the cells as a CSV file would. An index that is more than row numbers gives the last columns."""
    limits.check_rows(len(frame), path)
    limits.check_cells(frame.size, path)
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            columns.append(("index" if name is None else name, values))
    names = [str(name).strip() for name, _ in columns]
    cells = [list(map(as_cell, values.astype(object).where(values.notna(), ""))) for _, values in columns]

    def rows() -> Iterator[Row]:
        for number, row in enumerate(zip(*cells, strict=True), 1):
            yield number, list(row)

    return Grid(path, names, rows)


def as_cell(value: object) -> str:
    """Spell a value as a CSV file would, and a list as JSON."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        return json.dumps([as_cell(item) for item in value if item is not None], ensure_ascii=False)
    if isinstance(value, float) and value.is_integer():  # one blank turns a column of integers into floats
        value = int(value)
    return str(value).replace("\0", "").strip()
