from pathlib import Path

import numpy as np
import pytest

from lpl_lightning.data import DataInfo
from lpl_lightning.data.catalog import Labels, usual_group_column, with_final_classes
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import finish
from lpl_lightning.readers.survey import Survey


def splits_of(**rows):
    found = Examples("test", "multi_label", survey=Survey(Path()))
    for name, own in rows.items():
        for number, (names, options) in found.each(enumerate(own)):
            found.rows.append(Example(f"{name}{number}.png", names, name, **options))
    return with_final_classes(finish(found), {}).splits


def in_groups(*groups):
    return [("a", {"group": group}) for group in groups]


def test_group_ids_mean_the_same_in_all_splits_and_each_blank_is_alone():
    splits = splits_of(train=in_groups("p", "", "q", "p", " "), val=in_groups("q", "", None), test=in_groups(None))
    ids = [*splits["train"].groups, *splits["val"].groups]
    assert [ids.index(each) for each in ids] == [0, 1, 2, 0, 4, 2, 6, 7]
    assert splits["test"].groups is None
    assert splits["train"].take(np.array([2, 0])).groups.tolist() == [ids[2], ids[0]]


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("image,species,track", "track"),
        ("lesion_id,image_id,dx", "lesion_id"),
        ("lesion_id,patient_id,image", "patient_id"),
        ("Image Index,Patient Age,Patient ID", "Patient ID"),
        ("image,Group", "Group"),
        ("image,person,lesion,site,age_group,id", None),
    ],
)
def test_usual_group_columns(header, column):
    assert usual_group_column(header.split(",")) == column


def test_unknown_labels_follow_the_class_map_and_are_not_counted():
    train = [("c", {"unknown": "bb"}), ("a", {}), ("a", {"unknown": "ac"})]
    splits = splits_of(train=train, val=[("b", {"unknown": "za"}), ("a", {})])
    labels = splits["train"].labels
    assert labels.target(True).tolist() == [[0, -1, 1], [1, 0, 0], [1, 0, -1]]
    assert (labels.counts.tolist(), labels.unknown.counts.tolist()) == ([2, 0, 1], [0, 1, 1])
    assert splits["val"].labels.target(True).tolist() == [[-1, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize("seed", range(5))
def test_labels_behave_as_their_dense_matrix(seed):
    random = np.random.RandomState(seed)
    matrix = random.randint(-1, 2, (30, 4))
    images = random.randint(30, size=seed * 10)
    labels = Labels.multi_hot(matrix).take(images)
    assert np.array_equal(labels.target(True), matrix[images])
    assert np.array_equal(labels.counts, (matrix[images] == 1).sum(0))
    assert np.array_equal(labels.renumbered(np.array([2, -1, 0, 1]), 3).target(True), matrix[images][:, [2, 3, 0]])


def test_padding_extends_the_unknown_counts():
    assert DataInfo("multi_label", ["0"], [3], 5, None, unknown_counts=[2]).padded(2).unknown_counts == [2, 0]
