"""From a DataModule's paths, Datasets or source to catalogs that fit its task."""

import copy
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from lightning.pytorch.utilities import rank_zero_info
from pandas import DataFrame
from torch.utils.data import Dataset

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.class_names import plain_name, respelled
from lpl_lightning.data.datasets import catalog_of
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.readers import LabelTable, Reader, read_data
from lpl_lightning.data.readers.boxes.reading import read_boxes, read_boxes_to_classify
from lpl_lightning.data.readers.detection.reuse import (
    from_the_nearest_images,
    options_for_frame,
    read_with_fitting_options,
)
from lpl_lightning.data.readers.tables.exports.ranks import RANKS
from lpl_lightning.data.readers.tables.frames import FrameSurvey
from lpl_lightning.data.readers.unlabelled import read_held, read_listed, read_unlabelled
from lpl_lightning.data.sources import Source
from lpl_lightning.errors import LPLError

_USE_A_MULTI_LABEL_RECIPE = (
    "Give each image one label, or change the recipe: --config photos_multilabel in place of photos, and "
    "--config multilabel in place of others (in Python: MultiLabelLongTailDataModule)."
)


def prepare(
    root: str | Path | DataFrame | None,
    reader: Reader | None,
    datasets: Mapping[str, Dataset | DataFrame],
    source: Source | None,
) -> None:
    """Download what :func:`read_training_data` will need."""
    if root is not None:
        if reader is not None:
            reader.prepare()
    elif source is not None and not datasets:
        source.prepare()


def read_training_data(
    root: str | Path | DataFrame | None,
    reader: Reader | None,
    datasets: Mapping[str, Dataset | DataFrame],
    source: Source | None,
    task: Task,
    *,
    trained: DataInfo | None = None,
    unknown_targets: bool = False,
    crops: bool = False,
) -> Catalog:
    """Read the Datasets, or else ``root``, or else the source.

    ``trained`` is what the model already knows. With ``unknown_targets``, -1 and NaN in a Dataset mean unknown.
    With ``crops``, each box is an example.
    """
    if crops and root is None and (datasets or source):
        raise LPLError("crops=True reads the boxes of root, which may be a DataFrame with a column 'split'. Give that.")
    if datasets:
        class_names = None
        if trained is not None and "train" not in datasets:
            class_names = trained.class_names
        frames = {name: frame for name, frame in datasets.items() if isinstance(frame, DataFrame)}
        if not frames:
            catalog = catalog_of(datasets, class_names, task=task, unknown=unknown_targets)
        elif len(frames) == len(datasets):
            catalog = _read_frames(frames, reader, task, class_names)
        else:
            raise LPLError("Give all splits as DataFrames, or all as Datasets.")
    elif isinstance(root, DataFrame):
        catalog = _read_frame(FrameSurvey(root), _table_reader(reader), task, crops)
    elif root is not None:
        catalog = _at_trained_rank(partial(read_boxes if crops else read_data, root, task=task), reader, trained)
    elif source is not None:
        catalog = source.load()
    else:
        raise LPLError("No data was given. Pass --data.root with your folder or table (in Python: root=).")
    if task == "single_label":
        boxes = "To classify each box: --data.crops true. For whole images: " if catalog.drawings else ""
        _check_single_label(catalog, boxes + _USE_A_MULTI_LABEL_RECIPE)
    if trained is not None:
        catalog = _spelled_as_trained(catalog, trained.class_names)
    _show_notes(catalog)
    return catalog


def read_test_data(
    test_root: str | Path | DataFrame,
    reader: Reader | None,
    task: Task,
    *,
    trained: DataInfo | None = None,
    crops: bool = False,
) -> Catalog:
    """Read other labelled images, with those of the reader's options that fit them."""
    if isinstance(test_root, DataFrame):
        survey = FrameSurvey(test_root, "test_root")
        options = options_for_frame(reader, survey)
        catalog = from_the_nearest_images(options, lambda _: _read_frame(survey, options, task, crops))
    else:
        read = partial(read_boxes if crops else read_data, test_root, task=task)
        catalog = read_with_fitting_options(test_root, reader, partial(_at_trained_rank, read, trained=trained))
    if task == "single_label":
        _check_single_label(catalog, "The model is single-label: give each image of test_root one label.")
    _show_notes(catalog)
    return catalog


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
    elif isinstance(images, DataFrame):
        survey = FrameSurvey(images)
        catalog = from_the_nearest_images(options_for_frame(reader, survey), partial(read, survey))
    else:
        catalog = read_held(images, intensity)
    if crops and catalog.splits["predict"].crops is None:
        catalog.notes.append("Found no boxes, so each whole image is classified as if it were a box.")
    catalog.splits["predict"] = replace(catalog.splits["predict"], intensity=intensity)
    _show_notes(catalog)
    return catalog


def _read_frame(survey: FrameSurvey, options: LabelTable, task: Task, crops: bool) -> Catalog:
    return read_boxes(survey, options, task) if crops else options.read_surveyed(survey, task)


def _table_reader(reader: Reader | None) -> LabelTable:
    if not isinstance(reader, LabelTable | None):
        raise LPLError(f"A DataFrame is read by LabelTable, not by {type(reader).__name__}. Leave reader= out.")
    return reader or LabelTable()


def _read_frames(
    frames: Mapping[str, DataFrame], reader: Reader | None, task: Task, class_names: list[str] | None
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


def _check_single_label(catalog: Catalog, cure: str) -> None:
    for split in catalog.splits.values():
        sizes = split.labels.sizes
        odd = np.flatnonzero(sizes != 1)
        if len(odd):
            raise LPLError(f"The data is multi-label: {split.place(odd[0])} has {sizes[odd[0]]} labels.\n{cure}")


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


def _spelled_as_trained(catalog: Catalog, trained_names: list[str]) -> Catalog:
    """Take the model's names, and their order, if the data's differ from them only in characters that are not seen."""
    names = catalog.class_names
    if set(names) == set(trained_names) or set(map(plain_name, names)) != set(map(plain_name, trained_names)):
        return catalog
    splits = {name: split.renamed(names, trained_names) for name, split in catalog.splits.items()}
    old_places = [names.index(name) for name in respelled(trained_names, names)]
    taxonomy = catalog.taxonomy and {rank: [taxa[at] for at in old_places] for rank, taxa in catalog.taxonomy.items()}
    return replace(catalog, class_names=trained_names, splits=splits, taxonomy=taxonomy)


def _show_notes(catalog: Catalog) -> None:
    for note in catalog.notes:
        rank_zero_info(note)
