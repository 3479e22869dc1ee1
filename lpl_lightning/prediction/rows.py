"""From a model's outputs to the rows that ``lpl predict`` writes and ``load(...).predict`` returns."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split, column_key
from lpl_lightning.data.datamodules import ImageDataModule
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.decisions.held_out import GroupLogits
from lpl_lightning.features.cache import image_keys
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.answer_columns import AnswerColumns, CountsFile
from lpl_lightning.prediction.csv_file import GrowingCsv
from lpl_lightning.prediction.options import PredictOptions
from lpl_lightning.readers import Reader
from lpl_lightning.readers.formats.detections import DETECTION_COLUMNS
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.readers.tables.grid import as_cell
from lpl_lightning.utilities.messages import LPLError, listing, quietly

Cells = list[Any]
_USUAL_TOP_K = 3
_GROUPS_AT_ONCE = 1024
_IMAGES_AT_ONCE = 16384
_FOLDER = "folder"


class PredictionTable:
    """Gives each image, or each group, a row: what it is about, the columns of answers, the table's own if they are
    kept, and then class and probability in pairs, the likeliest first.

    Whatever runs the model calls :meth:`add` after each ``predict_step``, and :meth:`finish` after the last.

    Attributes:
        rows: Where the rows go: a list, or a file in its place.
        done: How many images have been added.
        promised: None if no answers, candidates or counts were asked for.
        groups: None without ``by``.
        counts: None without that option.
    """

    def __init__(self, model: Classifier, options: PredictOptions, data: ImageDataModule, split: Split) -> None:
        self.rows: list[Cells] | GrowingCsv = []
        self.done = 0
        self._model = model
        self._split = split
        self._names = model.known_data.class_names
        self._top_k, self._floors = _limits(model, options)
        self.promised = AnswerColumns(model, options) if options.needs_held_out else None
        if self.promised is not None:
            self.promised.warn_of_limits()
        table = table_of(split, data.reader) if options.by is not None or options.keep_columns else None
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
            self.pool = GroupLogits(len(self.groups.names), len(self._names), multilabel=model.task == "multi_label")

    def basis(self) -> Iterator[object]:
        """Yield what the rows depend on besides the weights and the options: files that may be edited, by content."""
        prior = self._model.decision_rule.prior
        yield None if prior is None else prior.tolist()
        yield None if self.promised is None else self.promised.taxonomy
        if self._kept is not None:
            yield list(self._kept.columns)
            yield from self._kept.itertuples(index=False, name=None)
        for start in range(0, len(self._split), _IMAGES_AT_ONCE):
            part = self._split.take(np.arange(start, min(start + _IMAGES_AT_ONCE, len(self._split))))
            yield _identities(part), image_keys(part)

    @property
    def needs_every_image(self) -> bool:
        """Whether a job has to begin again after a kill."""
        return self.groups is not None or self.counts is not None

    def add(self, probabilities: Tensor) -> None:
        """Take what the model's ``predict_step`` has just returned. The rows of groups come at the end."""
        images = np.arange(self.done, self.done + len(probabilities))
        logits = self._model._step.predicted_logits
        if logits is None and (self.groups is not None or self.promised is not None):
            raise LPLError("These options need the logits, which this model's own predict_step does not keep.")
        logits = None if logits is None else logits.cpu().double()
        if self.groups is not None and logits is not None:
            self.pool.add(self.groups.of_image[images], logits)
        else:
            about = zip(*_identities(self._split.take(images)).values(), strict=True)
            self._add_rows(about, self.done, probabilities.cpu(), logits)
        self.done += len(images)

    def finish(self) -> list[str]:
        """Add the rows of the groups, write the counts, and return what there is to say of all the rows."""
        if self.groups is not None:
            pooled = self.pool.logits()
            for start in range(0, len(pooled), _GROUPS_AT_ONCE):
                part = slice(start, start + _GROUPS_AT_ONCE)
                about = zip(self.groups.names[part], self.pool.sizes[part].tolist(), strict=True)
                probabilities = self._model.probabilities(self._model.decided_logits(pooled[part].float()))
                self._add_rows(about, start, probabilities, pooled[part])
        lines = []
        if self.promised is not None and self.promised.header:
            lines += self.promised.summary(row[len(self._about) :] for row in self.rows)
        return lines + ([] if self.counts is None else self.counts.write())

    def header(self, width: int) -> list[str]:
        """Name the columns of rows that have up to ``width`` cells. There is at least one pair."""
        ours = self._about + ([] if self.promised is None else self.promised.header)
        theirs = [] if self._kept is None else list(map(str, self._kept.columns))
        pairs = []
        for place in range(1, max(1, (width - len(ours) - len(theirs)) // 2) + 1):
            pairs += [f"class_{place}", f"probability_{place}"]
        return ours + [f"given_{name}" if name in ours + pairs else name for name in theirs] + pairs

    def _add_rows(
        self, about: Iterable[Sequence[object]], start: int, probabilities: Tensor, logits: Tensor | None
    ) -> None:
        parts: list[Iterable[Sequence[object]]] = [about]
        if self.promised is not None and logits is not None:
            parts.append(self.promised.cells(logits))
            if self.counts is not None:
                self.counts.add(start, logits)
        if self._kept is not None:
            parts.append(self._kept.iloc[start : start + len(probabilities)].to_numpy(dtype=object).tolist())
        parts.append(self._likeliest(probabilities))
        self.rows.extend([cell for part in row for cell in part] for row in zip(*parts, strict=True))

    def _kept_columns(self, table: pd.DataFrame | None) -> pd.DataFrame:
        if table is None:
            raise LPLError("--keep_columns needs a table of the images: give that file itself.")
        if self.groups is None:
            return table
        return shared_cells(table.loc[:, table.columns != self.groups.column], self.groups)

    def _likeliest(self, probabilities: Tensor) -> list[Cells]:
        reached = probabilities >= self._floors
        most = self._top_k or int(reached.sum(1).max())
        likeliest = probabilities.masked_fill(~reached, -1).topk(min(most, len(self._names)))
        rows = []
        for classes, values in zip(likeliest.indices.tolist(), likeliest.values.tolist(), strict=True):
            pairs = ((self._names[index], value) for index, value in zip(classes, values, strict=True) if value >= 0)
            rows.append([cell for pair in pairs for cell in pair])
        return rows


def _limits(model: Classifier, options: PredictOptions) -> tuple[int | None, Tensor]:
    """Return the most classes to list, and the least probability."""
    if options.top_k is not None or options.threshold is not None:
        return options.top_k, torch.tensor(options.threshold or 0, dtype=torch.float32)
    if model.task != "multi_label":
        return _USUAL_TOP_K, torch.tensor(0.0)
    fitted = model.decision_thresholds()
    return None, torch.tensor(0.5) if fitted is None else fitted.float()


def _identities(split: Split) -> dict[str, Cells]:
    """Return the columns that say what each row is about: the file and, of a box, its corners and its detection."""
    columns: dict[str, Cells] = {"path": [split.name(image) for image in range(len(split))]}
    if split.crops is None:
        return columns
    boxes = [split.crops.boxes[entry] for entry in split.index]
    for side, name in enumerate(BOX_COLUMNS):
        columns[name] = [box[side] for box in boxes]
    table = split.table
    if table is not None and tuple(table.columns) == DETECTION_COLUMNS:
        columns |= {name: table[name].tolist() for name in DETECTION_COLUMNS}
    return columns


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
        with quietly():
            catalog = read_prediction_data(split.origin, reader)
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
        name = split.name(image) if pd.isna(value) or not as_cell(value) else value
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
