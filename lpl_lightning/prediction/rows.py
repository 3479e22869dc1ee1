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
from lpl_lightning.decisions.abstention import sample_step
from lpl_lightning.decisions.held_out import GroupLogits, pooled_target
from lpl_lightning.features.cache import image_keys
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.answer_columns import AnswerColumns
from lpl_lightning.prediction.counts_file import CountsFile, given_labels
from lpl_lightning.prediction.csv_file import GrowingCsv
from lpl_lightning.prediction.options import PredictOptions
from lpl_lightning.prediction.sorting import check_sortable, sort_into
from lpl_lightning.readers import Reader
from lpl_lightning.readers.formats.detections import DETECTION_COLUMNS
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.readers.tables.grid import as_cell
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing, quietly, warn

Cells = list[Any]
_USUAL_TOP_K = 3
_GROUPS_AT_ONCE = 1024
_IMAGES_AT_ONCE = 16384
_FOLDER = "folder"
_MOST_CLUSTERS = 3
_SURE = 0.9
_MOST_STRAYS = 0.1  # of the images of which the model is that sure
_FEWEST_STRAYS = 10


class PredictionTable:
    """Gives each image, or each group, a row: what it is about, the columns of answers, the table's own if they are
    kept, and then class and probability in pairs, the likeliest first.

    Whatever runs the model calls :meth:`add` after each ``predict_step``, and :meth:`finish` after the last.

    With ``use_labels``, the labels that the table has already are taken as known in the counts.

    Attributes:
        rows: Where the rows go: a list, or a file in its place.
        done: How many images have been added.
        promised: None if no answers, candidates or counts were asked for.
        groups: None without ``by``.
        counts: None without that option.
    """

    def __init__(
        self,
        model: Classifier,
        options: PredictOptions,
        data: ImageDataModule,
        split: Split,
        *,
        use_labels: bool = True,
    ) -> None:
        self.rows: list[Cells] | GrowingCsv = []
        self.done = 0
        self._model = model
        self._split = split
        self._names = model.known_data.class_names
        self._top_k, self._floors = _limits(model, options)
        self.promised = AnswerColumns(model, options) if options.needs_held_out else None
        table = table_of(split, data.reader) if options.by or options.counts_by or options.keep_columns else None
        self.groups = None if options.by is None else groups_by(options.by, split, table)
        self._kept = self._kept_columns(table) if options.keep_columns else None
        self.counts = None
        if options.counts is not None and self.promised is not None:
            labels = given_labels(split, model) if use_labels else pd.Series([None] * len(split))
            parts = self._parts_to_count(options.counts_by, table)
            self.counts = CountsFile(options.counts, self.promised, self._names, parts, self._commonest(labels))
        self._sort_into = None if options.sort_into is None else files.expand(options.sort_into)
        if self._sort_into is not None:
            check_sortable(self._sort_into, split)
        self._answers: list[list[str]] = []
        self._sure_classes: list[Tensor] = []
        self._sampled: dict[int, Tensor] = {}  # the logits of some rows, in which new classes are looked for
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
        return any(part is not None for part in (self.groups, self.counts, self._sort_into))

    def add(self, probabilities: Tensor) -> None:
        """Take what the model's ``predict_step`` has just returned. The rows of groups come at the end."""
        images = np.arange(self.done, self.done + len(probabilities))
        logits = self._model._step.predicted_logits
        if logits is None and (self.groups is not None or self.promised is not None):
            raise LPLError("These options need the logits, which this model's own predict_step does not keep.")
        logits = None if logits is None else logits.cpu().double()
        if self.groups is not None and logits is not None:
            self.pool.add(self.groups.of_image[images], logits)
            highest, classes = probabilities.cpu().max(1)
            self._sure_classes.append(classes.masked_fill(highest < _SURE, -1))
        else:
            about = zip(*_identities(self._split.take(images)).values(), strict=True)
            self._add_rows(about, self.done, probabilities.cpu(), logits)
        self.done += len(images)

    def finish(self) -> list[str]:
        """Add the rows of the groups, write the counts, and return what there is to say of all the rows."""
        if self.groups is not None:
            pooled = self.pool.logits()
            self._warn_of_mixed_groups(self.groups)
            for start in range(0, len(pooled), _GROUPS_AT_ONCE):
                part = slice(start, start + _GROUPS_AT_ONCE)
                about = zip(self.groups.names[part], self.pool.sizes[part].tolist(), strict=True)
                probabilities = self._model.probabilities(self._model.decided_logits(pooled[part].float()))
                self._add_rows(about, start, probabilities, pooled[part])
        self._warn_of_new_classes()
        lines = []
        if self.promised is not None and self.promised.header:
            lines += self.promised.summary(row[len(self._about) :] for row in self.rows)
        if self._sort_into is not None:
            rows = range(self.done) if self.groups is None else self.groups.of_image.tolist()
            paths = map(self._split.name, range(self.done))
            lines.append(sort_into(self._sort_into, paths, [self._answers[row] for row in rows]))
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
            step = sample_step(len(self._split if self.groups is None else self.groups.names))
            self._sampled |= {start + at: logits[at].clone() for at in range(-start % step, len(logits), step)}
            if self.counts is not None:
                self.counts.add(start, logits)
        if self._kept is not None:
            parts.append(self._kept.iloc[start : start + len(probabilities)].to_numpy(dtype=object).tolist())
        likeliest = self._likeliest(probabilities)
        parts.append(likeliest)
        if self._sort_into is not None:
            self._answers += self._names_to_sort_by(likeliest, logits)
        self.rows.extend([cell for part in row for cell in part] for row in zip(*parts, strict=True))

    def _names_to_sort_by(self, likeliest: list[Cells], logits: Tensor | None) -> list[list[str]]:
        if self.promised is not None and logits is not None and "answer" in self.promised.header:
            return self.promised.names(logits)
        return [pairs[::2] if self._model.task == "multi_label" else pairs[:1] for pairs in likeliest]

    def _parts_to_count(self, columns: str | None, table: pd.DataFrame | None) -> pd.DataFrame:
        """Return each row's cells in these columns. A group that spans several values counts once, in its first."""
        names = [] if columns is None else [name.strip() for name in columns.split(",")]
        cells = {name: _column(name, self._split, table, "--counts_by")[1] for name in names}
        parts = pd.DataFrame(cells, range(len(self._split)), dtype=object).map(_as_text)
        if self.groups is None:
            return parts
        by_group = parts.groupby(self.groups.of_image.numpy())
        spanning = int((by_group.nunique() > 1).any(axis=1).sum())
        if spanning:
            warn(f"{spanning:,} group(s) have more than one {columns}. Each is counted where its first image is.")
        return by_group.head(1)

    def _commonest(self, labels: pd.Series) -> pd.Series:
        """Return the label of each row. A group takes the commonest among its labelled images."""
        if self.groups is None:
            return labels
        known = labels.dropna()
        by_group = known.groupby(self.groups.of_image.numpy()[known.index])
        return by_group.agg(lambda own: own.mode().iloc[0]).reindex(range(len(self.groups.names)))

    def _warn_of_new_classes(self) -> None:
        rows = [row for row in self._sampled if self.counts is None or self.counts.known[row] < 0]
        if self.promised is None or self._model.task == "multi_label" or not rows:
            return
        logits = torch.stack([self._sampled[row] for row in rows])
        findings = []
        for cluster in self.promised.answers.new_clusters(logits)[:_MOST_CLUSTERS]:
            taken_for = self._names[self._model.decided_logits(logits[cluster]).argmax(1).mode().values]
            examples = [self._split.name(self._first_image(rows[at])) for at in cluster[:2]]
            findings.append(f"  those like {' and '.join(examples)}, which are taken for {taken_for}")
        if findings:
            warn(
                f"Some {self.promised.unit} are much more like each other than like any class. They may be of a new "
                "class, whose answers would be wrong and would swell another's count:\n"
                + "\n".join(findings)
                + "\nTo look at them: lpl label FOLDER --ckpt_path CHECKPOINT"
            )

    def _first_image(self, row: int) -> int:
        return row if self.groups is None else int((self.groups.of_image == row).nonzero()[0])

    def _warn_of_mixed_groups(self, groups: "Groups") -> None:
        classes = torch.cat(self._sure_classes)
        sure = classes >= 0
        if self._model.task == "multi_label" or not sure.any():
            return
        owners = groups.of_image[sure]
        strays = int((classes[sure] != pooled_target(classes[sure], owners)[owners]).sum())
        if strays >= max(_FEWEST_STRAYS, _MOST_STRAYS * len(owners)):
            by = self._about[0]
            warn(
                f"--by {by} gives each {by} one class, but they clearly hold several: {strays:,} images are surely of "
                f"another class than most in their {by}. To count within each, use --counts FILE --counts_by {by}."
            )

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
    header, values = _column(column, split, table, "--by")
    numbers: dict[object, int] = {}
    of_image = []
    for image, value in enumerate(values):
        of_image.append(numbers.setdefault(value if _as_text(value) else split.name(image), len(numbers)))
    return Groups(list(numbers), torch.tensor(of_image), header)


def _column(column: str, split: Split, table: pd.DataFrame | None, flag: str) -> tuple[str | None, list[Any]]:
    """Return the column's header in the table, and each image's value. ``folder`` needs no table."""
    headers = [] if table is None else list(map(str, table.columns))
    matches = [place for place, name in enumerate(headers) if name == column]
    matches += [place for place, name in enumerate(headers) if column_key(name) == column_key(column)]
    if table is not None and matches:
        return headers[matches[0]], table.iloc[:, matches[0]].tolist()
    if column == _FOLDER and split.has_files:
        return None, [os.path.dirname(split.name(image)) or "." for image in range(len(split))]
    if table is None:
        cure = f" Or use {flag} folder." if split.has_files else ""
        raise LPLError(f"{flag} {column} needs a table of the images with that column: give that file itself.{cure}")
    raise LPLError(f"{flag} {column}: the table has no such column. It has {listing(map(repr, headers))}.")


def _as_text(value: Any) -> str:
    return "" if pd.isna(value) else as_cell(value)


def shared_cells(table: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Return a row for each group, with the cells on which its images agree. A column that never does is left out."""
    numbers = groups.of_image.numpy()
    firsts = np.unique(numbers, return_index=True)[1]
    agreed = table.astype(str).groupby(numbers).nunique(dropna=False).to_numpy() == 1
    has_company = np.bincount(numbers) > 1
    kept = agreed[has_company].any(0) | ~has_company.any()
    return table.iloc[firsts].astype(object).where(agreed, None).loc[:, kept]
