"""The file of ``--counts``, with the labels that people have given, and what the user is told about it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split, column_key, respelled
from lpl_lightning.decisions.abstention import are_too_many
from lpl_lightning.decisions.counts import NO_BOUND, CountEstimate
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.answer_columns import AnswerColumns
from lpl_lightning.prediction.csv_file import check_replaceable, write_table
from lpl_lightning.readers.reading import read_data, recorded_reader
from lpl_lightning.readers.survey import Survey
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing, quietly

_HEADER = ["class", "count", "low", "high"]


class CountsFile:
    """Keeps a probability for each row and class, and writes the estimates once all are there.

    Args:
        path: The CSV to write.
        promised: The model's answers.
        class_names: The model's.
        parts: For each row, its cells in the columns to count by.
        labels: For each row, the class that a person has given it, or None.

    Attributes:
        known: The number of each row's given class, or -1.
        estimates: The rows of each part, with their counts of the model's classes.
    """

    def __init__(
        self,
        path: files.Location,
        promised: AnswerColumns,
        class_names: list[str],
        parts: pd.DataFrame,
        labels: pd.Series,
    ) -> None:
        self.path = files.expand(path)
        check_replaceable(self.path, "--counts", "counts")
        self.estimates: list[tuple[np.ndarray, CountEstimate]] = []
        self._promised = promised
        self._parts = parts
        self._new_names = sorted(set(labels.dropna()) - set(class_names))
        self._names = class_names + self._new_names
        self.known = torch.from_numpy(pd.Index(self._names).get_indexer(labels))
        self._likelihoods = torch.empty(len(parts), len(class_names))
        self._unfamiliar = 0

    def add(self, start: int, logits: Tensor) -> None:
        answers = self._promised.answers
        rows = slice(start, start + len(logits))
        self._likelihoods[rows] = answers.likelihoods(logits)
        self._unfamiliar += int((~answers.familiarity.admits(logits) & (self.known[rows] < 0)).sum())

    def write(self) -> list[str]:
        """Write the file, and return what to tell the user."""
        columns = list(self._parts.columns)
        parts = self._parts.groupby(columns).indices.values() if columns else [np.arange(len(self._parts))]
        table = [row for rows in parts for row in self._count(rows)]
        earlier = write_table(self.path, [*columns, *_HEADER], (list(map(files.as_csv_cell, row)) for row in table))
        each = f" for each {' and '.join(columns)}" if columns else ""
        lines = [f"Wrote the estimated number of {self._promised.unit} of each class{each} to {self.path}."]
        if earlier is not None:
            lines.append(f"The counts that were there are kept as {earlier}.")
        return lines + self._notes()

    def _count(self, rows: np.ndarray) -> list[list[Any]]:
        """Return the lines of one part. Of a class that the model lacks, there are at least as many as are labelled."""
        known = self.known[rows]
        num_classes = self._likelihoods.shape[1]
        of_the_model = known < num_classes
        estimate = self._promised.answers.counts(self._likelihoods[rows][of_the_model], known[of_the_model])
        self.estimates.append((rows, estimate))
        numbers = torch.stack(list(estimate), dim=1).tolist()
        for size in known[~of_the_model].bincount(minlength=len(self._names))[num_classes:].tolist():
            numbers.append([size, size, NO_BOUND if (known < 0).any() else size])
        cells = [["" if number == NO_BOUND else number for number in own] for own in numbers]
        return [[*self._parts.iloc[rows[0]], name, *own] for name, own in zip(self._names, cells, strict=True)]

    def _notes(self) -> list[str]:
        unit, total, labelled = self._promised.unit, len(self.known), int((self.known >= 0).sum())
        if labelled == total:
            return [
                f"All {total:,} have a label, so these are the labels' counts. lpl test --counts checks the model's."
            ]
        notes = [self._promised.about_intervals()]
        if labelled:
            notes.append(f"{labelled:,} of the {total:,} {unit} have a label, and are counted by it.")
        if self._new_names:
            notes.append(
                f"The model lacks {listing(self._new_names)}, so only their labelled {unit} are counted. "
                "Any others are in the counts of other classes."
            )
        if are_too_many(self._unfamiliar, total):
            notes.append(
                f"{self._unfamiliar:,} of the {total:,} {unit} are unlike every class. They are counted as the classes "
                "that they most resemble, so those counts may be too high."
            )
        return notes


def given_labels(split: Split, model: Classifier) -> pd.Series:
    """Return each image's class in the table that lists it, or in its folder's ``labels.csv``. Others get None."""
    info = model.known_data
    source: Any = os.path.join(split.origin, "labels.csv") if os.path.isdir(split.origin) else split.origin
    source = source if os.path.isfile(source) else split.table
    labels: dict[object, str] = {}
    try:
        with quietly():
            reader = recorded_reader(info, Survey(Path(source))) if isinstance(source, str) else None
            catalog = (
                None
                if source is None
                else read_data(source, reader, crops=split.crops is not None, renames=info.renames)
            )
    except LPLError:  # it has no labels
        catalog = None
    if catalog is not None and catalog.task == "single_label":
        names = respelled(catalog.class_names, info.class_names)
        column = (catalog.reader or {}).get("init_args", {}).get("label_column") or ""
        holds_classes = column_key(column) == "label" or not set(names).isdisjoint(info.class_names)
        for own in catalog.splits.values() if holds_classes else ():
            labels.update(zip(_places(own), (names[index] for index in own.labels.classes), strict=True))
    return pd.Series([labels.get(place) for place in _places(split)] if labels else [None] * len(split), dtype=object)


def _places(split: Split) -> list[object]:
    return [(os.path.abspath(split.name(image)), split.box(image)) for image in range(len(split))]
