import numpy as np
import pytest

from lpl_lightning.data.catalog import Labels
from lpl_lightning.data.subsets import cut_multilabel_tail, cut_tail, hold_out


def cifar_labels(classes):
    return np.random.RandomState(1).permutation(np.arange(50_000) % classes)


@pytest.mark.parametrize(
    ("classes", "ratio", "total", "least"),
    [(10, 10, 20_431, 500), (10, 100, 12_406, 50), (100, 10, 19_573, 50), (100, 50, 12_608, 10), (100, 100, 10_847, 5)],
)
def test_cifar_lt_has_the_published_counts(classes, ratio, total, least):
    labels = Labels.single(cifar_labels(classes), classes)
    cut = labels.take(cut_tail(labels, ratio, "exponential", 0))
    assert (len(cut), cut.counts.min()) == (total, least)
    assert len(cut_tail(cut, ratio, "exponential", 0)) == total


@pytest.mark.parametrize(
    ("classes", "firsts"), [(10, [[398, 3833, 4836], [597, 332, 521]]), (100, [[90, 254, 283], [277, 307, 436]])]
)
def test_cifar_lt_is_the_published_draw(classes, firsts):
    labels = cifar_labels(classes)
    kept = cut_tail(Labels.single(labels, classes), 100, "exponential", 0)
    for label, positions in enumerate(firsts):
        assert kept[labels[kept] == label][:3].tolist() == np.flatnonzero(labels == label)[positions].tolist()


def test_a_step_tail():
    labels = Labels.single(np.arange(400) % 4, 4)
    assert labels.take(cut_tail(labels, 10, "step", 0)).counts.tolist() == [100, 100, 10, 10]


def test_a_multi_label_tail_comes_near_its_ratio():
    labels = Labels.multi_hot(np.random.RandomState(0).rand(3000, 6) < 0.3)
    counts = labels.take(cut_multilabel_tail(labels, 20, "exponential", 0)).counts
    assert 8 < counts.max() / counts.min() <= 21


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("multilabel", [False, True])
def test_holding_out_is_stratified_and_never_takes_a_last_image(seed, multilabel):
    random = np.random.RandomState(seed)
    labels = Labels.single(np.repeat(np.arange(5), [100, 30, 5, 2, 1]), 5)
    labels = Labels.multi_hot(random.rand(200, 5) < [0.5, 0.2, 0.03, 0.01, 0.005]) if multilabel else labels
    kept, held = hold_out(labels, 0.2, seed)
    assert sorted([*kept, *held]) == list(range(len(labels)))
    assert np.array_equal(labels.take(kept).counts > 0, labels.counts > 0)
    assert multilabel or labels.take(held).counts.tolist() == [20, 6, 1, 1, 0]


def test_unknown_labels_count_as_absent_when_images_are_chosen_and_stay_unknown():
    matrix = np.random.RandomState(0).choice([-1, 0, 1], (300, 4), p=[0.2, 0.5, 0.3])
    labels = Labels.multi_hot(matrix)
    known = Labels.multi_hot(matrix == 1)
    kept = cut_multilabel_tail(labels, 5, "exponential", 0)
    assert np.array_equal(kept, cut_multilabel_tail(known, 5, "exponential", 0))
    assert np.array_equal(hold_out(labels, 0.2, 0)[1], hold_out(known, 0.2, 0)[1])
    assert np.array_equal(labels.take(kept).target(True), matrix[kept])
