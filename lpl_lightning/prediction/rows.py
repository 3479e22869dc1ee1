"""From a model's outputs to the rows that ``lpl predict`` writes and ``load(...).predict`` returns."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.data.readers import Reader
from lpl_lightning.data.readers.boxes.megadetector import DETECTION_COLUMNS
from lpl_lightning.decisions.pooling import Pool
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.counts_file import CountsFile
from lpl_lightning.prediction.options import Options
from lpl_lightning.prediction.promised import PromisedColumns
from lpl_lightning.prediction.table_columns import groups_by, shared_cells, table_of

Row = list[Any]

_USUAL_TOP_K = 3
_GROUPS_AT_ONCE = 1024


class Outputs(NamedTuple):
    """A batch's probabilities (B, C) and, unless a subclass has its own ``predict_step``, its plain logits."""

    probabilities: Tensor
    logits: Tensor | None


class Rows:
    """Gives each image, or each group, a row: what it is about, the promised columns, the table's own if they are kept,
    and then class and probability in pairs, the likeliest first.

    Call :meth:`of` with every batch, then :meth:`of_groups`, and then :meth:`finish`.

    Attributes:
        promised: None if no promise was asked for.
        groups: None without ``by``.
        counts: None without that option.
    """

    def __init__(self, model: Classifier, options: Options, split: Split, reader: Reader | None = None) -> None:
        if model.data_info is None:
            raise LPLError("Only a trained model can predict. Fit it, or load a checkpoint.")
        self._model = model
        self._split = split
        self._names = model.data_info.class_names
        self._top_k, self._floors = _limits(model, options)
        self.promised = PromisedColumns(model, options) if options.needs_held_out else None
        table = table_of(split, reader) if options.by is not None or options.keep_columns else None
        self.groups = None if options.by is None else groups_by(options.by, split, table)
        self._kept = self._kept_columns(table) if options.keep_columns else None
        self.counts = None
        if options.counts is not None and self.promised is not None:
            size = len(split) if self.groups is None else len(self.groups.names)
            self.counts = CountsFile(options.counts, self.promised, self._names, size)
        if self.groups is None:
            self._about = list(_identities(split.take(np.arange(0))))
        else:
            self._about = [str(options.by), "images"]
            self._pool = Pool(len(self.groups.names), len(self._names), multilabel=model.task == "multi_label")

    @property
    def needs_every_image(self) -> bool:
        """Whether a job has to begin again after a kill."""
        return self.groups is not None or self.counts is not None

    def of(self, start: int, outputs: Outputs) -> list[Row]:
        """Take the batch that begins with the split's image ``start``, and return its rows. Groups' come later."""
        images = np.arange(start, start + len(outputs.probabilities))
        logits = None if outputs.logits is None else outputs.logits.cpu().double()
        if logits is None and (self.groups is not None or self.promised is not None):
            raise LPLError("These options need the logits, which this model's own predict_step does not keep.")
        if self.groups is not None and logits is not None:
            self._pool.add(self.groups.of_image[images], logits)
            return []
        about = zip(*_identities(self._split.take(images)).values(), strict=True)
        return self._rows(about, start, Outputs(outputs.probabilities.cpu(), logits))

    def of_groups(self) -> Iterator[list[Row]]:
        """Yield the groups' rows, some at a time."""
        if self.groups is None:
            return
        pooled = self.pooled_logits()
        for start in range(0, len(pooled), _GROUPS_AT_ONCE):
            part = slice(start, start + _GROUPS_AT_ONCE)
            about = zip(self.groups.names[part], self._pool.sizes[part].tolist(), strict=True)
            probabilities = self._model.probabilities(self._model.decided_logits(pooled[part].float()))
            yield self._rows(about, start, Outputs(probabilities, pooled[part]))

    def pooled_logits(self) -> Tensor:
        return self._pool.logits()

    def warnings(self) -> list[str]:
        return [] if self.promised is None else self.promised.warnings()

    def finish(self, rows: Iterable[Sequence[object]]) -> list[str]:
        """Write the counts, if they were asked for, and return what there is to say of all the rows."""
        lines = []
        if self.promised is not None and self.promised.header:
            lines += self.promised.summary(row[len(self._about) :] for row in rows)
        if self.counts is not None:
            lines += self.counts.write()
        return lines

    def header(self, width: int) -> list[str]:
        """Name the columns of rows that have up to ``width`` cells. There is at least one pair."""
        ours = self._about + ([] if self.promised is None else self.promised.header)
        theirs = [] if self._kept is None else list(map(str, self._kept.columns))
        pairs = []
        for place in range(1, max(1, (width - len(ours) - len(theirs)) // 2) + 1):
            pairs += [f"class_{place}", f"probability_{place}"]
        return ours + [f"given_{name}" if name in ours + pairs else name for name in theirs] + pairs

    def _rows(self, about: Iterable[Sequence[object]], start: int, outputs: Outputs) -> list[Row]:
        parts: list[Iterable[Sequence[object]]] = [about]
        if self.promised is not None and outputs.logits is not None:
            parts.append(self.promised.cells(outputs.logits))
            if self.counts is not None:
                self.counts.add(start, outputs.logits)
        if self._kept is not None:
            parts.append(self._kept.iloc[start : start + len(outputs.probabilities)].to_numpy(dtype=object).tolist())
        parts.append(self._likeliest(outputs.probabilities))
        return [[cell for part in row for cell in part] for row in zip(*parts, strict=True)]

    def _kept_columns(self, table: pd.DataFrame | None) -> pd.DataFrame:
        if table is None:
            raise LPLError("--keep_columns needs a table of the images: give that file itself.")
        if self.groups is None:
            return table
        return shared_cells(table.loc[:, table.columns != self.groups.column], self.groups)

    def _likeliest(self, probabilities: Tensor) -> list[Row]:
        reached = probabilities >= self._floors
        most = self._top_k or int(reached.sum(1).max())
        likeliest = probabilities.masked_fill(~reached, -1).topk(min(most, len(self._names)))
        rows = []
        for classes, values in zip(likeliest.indices.tolist(), likeliest.values.tolist(), strict=True):
            row: Row = []
            for index, probability in zip(classes, values, strict=True):
                if probability >= 0:
                    row += [self._names[index], probability]
            rows.append(row)
        return rows


def _limits(model: Classifier, options: Options) -> tuple[int | None, Tensor]:
    """Return the most classes to list, and the least probability."""
    if options.top_k is not None or options.threshold is not None:
        return options.top_k, torch.tensor(options.threshold or 0, dtype=torch.float32)
    if model.task != "multi_label":
        return _USUAL_TOP_K, torch.tensor(0.0)
    fitted = model.decision_thresholds()
    return None, torch.tensor(0.5) if fitted is None else fitted.float()


def _identities(split: Split) -> dict[str, Row]:
    """Return the columns that say what each row is about: the file and, of a box, its corners and its detection."""
    columns: dict[str, Row] = {"path": [split.name(image) for image in range(len(split))]}
    if split.crops is None:
        return columns
    boxes = [split.crops.boxes[entry] for entry in split.index]
    for side, name in enumerate(BOX_COLUMNS):
        columns[name] = [box[side] for box in boxes]
    table = split.table
    if table is not None and tuple(table.columns) == DETECTION_COLUMNS:
        columns |= {name: table[name].tolist() for name in DETECTION_COLUMNS}
    return columns
