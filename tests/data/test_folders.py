from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.readers import read_data
from tests.support import layouts


def counts(catalog):
    return {name: split.labels.counts.tolist() for name, split in catalog.splits.items()}


@pytest.mark.parametrize("val", ["val", "Valid", "VALIDATION"])
def test_all_splits_share_the_training_splits_classes(val):
    catalog = read_data(layouts.folders("d", {"Train": {"a": 1, "b": 2, "c": 3}, val: {"c": 1}, "TEST": {"b": 2}}))
    assert counts(catalog) == {"train": [1, 2, 3], "val": [0, 0, 1], "test": [0, 2, 0]}


def test_an_unknown_class_is_named():
    with pytest.raises(LPLError, match="'eel' is not in the training split"):
        read_data(layouts.folders("d", {"train": {"a": 1}, "val": {"eel": 1}}))


def test_names_stay_text_and_numbers_sort_as_numbers():
    names = {"10": 1, "2": 1, "007": 1, "größe x": 1, "train": 1}
    assert read_data(layouts.folders("d", {"": names})).class_names == ["2", "007", "10", "größe x", "train"]


def test_litter_is_skipped_at_every_depth_and_other_files_are_mentioned():
    root = layouts.folders("d")
    clean = counts(read_data(root))
    for litter in ("train/.ipynb_checkpoints/x.png", "__MACOSX/train/cat/x.png", "train/cat/deep/.hidden/x.png"):
        layouts.image(root / litter)
    for litter in ("train/cat/._0.png", "train/.DS_Store", "train/dog/notes.txt"):
        Path(root, litter).write_text("x")
    catalog = read_data(root)
    assert counts(catalog) == clean and "notes.txt" in catalog.notes[0]


def test_an_image_outside_the_class_folders_is_a_problem():
    layouts.image(layouts.folders("d") / "train" / "stray.png")
    assert "stray.png" in read_data("d").problems[0]


def test_nothing_to_read_is_explained():
    with pytest.raises(LPLError, match="does not exist"):
        read_data("d")
    layouts.image("d/alone.png")
    with pytest.raises(LPLError, match="one sub-folder per class"):
        read_data("d")
