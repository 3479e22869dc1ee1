"""What a DataModule calls: from its paths or DataFrames to catalogs."""

import copy
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.datasets import is_frame
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.info import DataInfo
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers import LabelTable, Reader, read_data
from lpl_lightning.readers.boxes.reading import read_boxes, read_boxes_to_classify
from lpl_lightning.readers.reuse import from_the_nearest_images, options_for_frame, read_with_fitting_options
from lpl_lightning.readers.tables.exports.ranks import RANKS
from lpl_lightning.readers.tables.grid import FrameSurvey
from lpl_lightning.readers.unlabelled import read_held, read_listed, read_unlabelled
from lpl_lightning.utilities.errors import LPLError, naming_missing_packages
from lpl_lightning.utilities.messages import inform

if TYPE_CHECKING:
    from pandas import DataFrame


@naming_missing_packages()
def read_training_data(
    root: "str | Path | DataFrame", reader: Reader | None, task: Task, *, trained: DataInfo | None, crops: bool
) -> Catalog:
    """``trained`` is what the model already knows. With ``crops``, each box is an example."""
    if is_frame(root):
        return _read_frame(FrameSurvey(root), _table_reader(reader), task, crops)
    return _at_trained_rank(partial(read_boxes if crops else read_data, root, task=task), reader, trained)


@naming_missing_packages()
def read_test_data(
    test_root: "str | Path | DataFrame",
    reader: Reader | None,
    task: Task,
    *,
    trained: DataInfo | None = None,
    crops: bool = False,
) -> Catalog:
    """Read other labelled images, with those of the reader's options that fit them."""
    if is_frame(test_root):
        survey = FrameSurvey(test_root, "test_root")
        options = options_for_frame(reader, survey)
        return from_the_nearest_images(options, lambda _: _read_frame(survey, options, task, crops))
    read = partial(read_boxes if crops else read_data, test_root, task=task)
    return read_with_fitting_options(test_root, reader, partial(_at_trained_rank, read, trained=trained))


@naming_missing_packages()
def read_prediction_data(
    images: object,
    reader: Reader | None = None,
    intensity: Intensity | None = None,
    *,
    crops: bool = False,
    min_confidence: float | None = None,
) -> Catalog:
    """List images that need no labels, as the split ``predict``.

    ``images`` is a folder, an image file, a list or table file, a DataFrame, or paths, PIL images or arrays: one, a
    list or a batch. Their order is kept, and a folder is sorted. The split's ``table`` has the columns of a table.
    ``intensity`` is the model's. With ``crops``, and in MegaDetector's output, each box is an entry.
    """

    def read(source: Path | FrameSurvey, fitted: Reader | None) -> Catalog:
        boxes = read_boxes_to_classify(source, fitted, crops=crops, min_confidence=min_confidence)
        if boxes is not None:
            return boxes
        return read_listed(source, fitted) if isinstance(source, FrameSurvey) else read_unlabelled(source, fitted)

    if isinstance(images, str | os.PathLike):
        catalog = read_with_fitting_options(Path(images), reader, partial(read, Path(images)))
    elif is_frame(images):
        survey = FrameSurvey(images)
        catalog = from_the_nearest_images(options_for_frame(reader, survey), partial(read, survey))
    else:
        catalog = read_held(images, intensity)
    if crops and catalog.splits["predict"].crops is None:
        catalog.notes.append("Found no boxes, so each whole image is classified as if it were a box.")
    catalog.splits["predict"] = replace(catalog.splits["predict"], intensity=intensity)
    inform(*catalog.notes)
    return catalog


def _read_frame(survey: FrameSurvey, options: LabelTable, task: Task, crops: bool) -> Catalog:
    return read_boxes(survey, options, task) if crops else options.read_surveyed(survey, task)


def _table_reader(reader: Reader | None) -> LabelTable:
    if not isinstance(reader, LabelTable | None):
        raise LPLError(f"A DataFrame is read by LabelTable, not by {type(reader).__name__}. Leave reader= out.")
    return reader or LabelTable()


def read_frames(
    frames: Mapping[str, "DataFrame"], reader: Reader | None, task: Task, class_names: list[str] | None
) -> Catalog:
    """Read a DataFrame for each split. The first gives the classes unless they are known."""
    options = copy.copy(_table_reader(reader))
    options.split_column = "none"
    whole = Catalog("label table", task, class_names or [], {})
    for name, frame in frames.items():
        part = options.read_surveyed(FrameSurvey(frame, f"{name}_dataset"), task)
        if not whole.class_names:
            whole.class_names = part.class_names
            whole.taxonomy = part.taxonomy
        whole.splits[name] = part.splits["train"].renamed(part.class_names, whole.class_names)
        whole.problems += part.problems
        whole.notes += [note for note in part.notes if note not in whole.notes]
    return whole


def _at_trained_rank(
    read: Callable[[Reader | None], Catalog], reader: Reader | None, trained: DataInfo | None
) -> Catalog:
    """Read the data. A model that has learnt one column of a table of ranks gets that column, not the finest rank."""
    catalog = read(reader)
    if trained is None or catalog.taxonomy is None or not isinstance(reader, LabelTable | None):
        return catalog
    known = set(trained.class_names)
    if known.issuperset(catalog.class_names):
        return catalog
    for rank in reversed(RANKS):
        options = copy.copy(reader or LabelTable())
        options.label_column = rank
        with suppress(LPLError):
            by_rank = read(options)
            if known.issuperset(by_rank.class_names):
                return by_rank
    return catalog
