import numpy as np
import pytest

from lpl_lightning.data import ClassAwareSampling, ClassBalancedSampling, Sampling, SquareRootSampling
from lpl_lightning.data.catalog import Labels
from lpl_lightning.data.sampling import ShardedBatches

LABELS = Labels.single(np.repeat([2, 0, 1], [40, 7, 1]), 4)


@pytest.mark.parametrize(
    "sampling", [None, Sampling(), SquareRootSampling(), ClassBalancedSampling(), ClassAwareSampling()]
)
@pytest.mark.parametrize("processes", [2, 3, 5])
def test_shards_join_into_the_batches_of_one_process(sampling, processes):
    def batches(**place):
        sampler = ShardedBatches(LABELS, 9, sampling=sampling, seed=4, **place)
        sampler.set_epoch(3)
        return [draw.images.tolist() for draw in sampler]

    shards = [batches(rank=rank, world_size=processes) for rank in range(processes)]
    assert [[image for part in parts for image in part] for parts in zip(*shards, strict=True)] == batches()


def test_a_shuffle_has_each_image_once_and_differs_by_seed_and_epoch():
    orders = [tuple(Sampling().order(LABELS, seed, epoch)) for seed in (0, 1) for epoch in (0, 1)]
    assert len(set(orders)) == 4 and all(sorted(order) == list(range(48)) for order in orders)


def test_class_balanced_sampling_draws_classes_alike():
    assert LABELS.take(ClassBalancedSampling().order(LABELS, 0, 0)).counts.tolist() == [16, 16, 16, 0]


@pytest.mark.parametrize("seed", [0, 1, 2**63 - 1])
def test_square_root_sampling_rounds_each_images_share_without_bias(seed):
    weights = np.repeat([40, 7, 1], [40, 7, 1]) ** -0.5
    due = 48 * weights / weights.sum()
    draws = np.array([np.bincount(SquareRootSampling().order(LABELS, seed, epoch)) for epoch in range(400)])
    assert (draws.sum(1) == 48).all()
    assert (abs(draws - due) < 1).all()
    np.testing.assert_allclose(draws.mean(0), due, atol=0.1)


def test_square_root_sampling_goes_by_the_rarest_label_and_keeps_images_without_one():
    labels = Labels.multi_hot(np.array([[1, 0]] * 15 + [[1, 1]] + [[0, 0]] * 4))
    weights = np.repeat([1 / 4, 1, 1 / 2], [15, 1, 4])
    draws = np.bincount(SquareRootSampling().order(labels, 0, 0))
    assert (abs(draws - 20 * weights / weights.sum()) < 1).all()


def test_class_aware_cycles_carry_on_across_epochs():
    order = np.concatenate([ClassAwareSampling().order(LABELS, 0, epoch) for epoch in range(9)])
    assert len(order) == 9 * (40 * 4 // 4)
    visits = LABELS.classes[order].reshape(-1, 3)
    assert (visits == visits[:, :1]).all() and (np.sort(visits[:, 0].reshape(-1, 3)) == [0, 1, 2]).all()
    assert (np.sort(order[LABELS.classes[order] == 2].reshape(3, 40)) == np.arange(40)).all()


@pytest.mark.parametrize(("most", "classes", "steps"), [(775, 20, 121), (1128, 80, 705)])
def test_epochs_have_the_published_length(most, classes, steps):
    labels = Labels.single([0] * most + list(range(1, classes)), classes)
    assert len(ShardedBatches(labels, 32, sampling=ClassAwareSampling(), drop_last=True)) == steps


@pytest.mark.parametrize("sampling", [ClassBalancedSampling(), ClassAwareSampling(reduction=1)])
@pytest.mark.parametrize("unlabelled", [1, 13, 200])
def test_images_without_a_label_keep_their_share_and_leave_the_others_their_order(sampling, unlabelled):
    labels = Labels.multi_hot(np.vstack([LABELS.target(True).numpy(), np.zeros((unlabelled, 4))]))
    order = np.concatenate([sampling.order(labels, 3, epoch) for epoch in range(4)])
    draws = np.bincount(order, minlength=len(labels))[48:]
    assert draws.min() >= 1 and draws.max() - draws.min() <= 1
    assert abs(draws.sum() - len(order) * unlabelled / len(labels)) < 1
    alone = np.concatenate([sampling.order(LABELS, 3, epoch) for epoch in range(5)])
    assert order[order < 48].tolist() == alone[: len(order) - draws.sum()].tolist()


def test_data_without_any_label_is_shuffled():
    assert sorted(ClassBalancedSampling().order(Labels.multi_hot(np.zeros((5, 2))), 0, 1)) == list(range(5))


def test_labelled_data_is_drawn_as_in_the_first_release():
    assert ClassBalancedSampling().order(LABELS, 3, 2)[:12].tolist() == [8, 47, 41, 2, 42, 47, 47, 22, 43, 41, 47, 23]
    assert ClassAwareSampling().order(LABELS, 3, 2)[:12].tolist() == [46, 45, 46, 44, 20, 19, 4, 47, 47, 47, 40, 45]
