import numpy as np
import pytest
import torch

from lpl_lightning.functional.folds import assign_folds, copies_as_groups, sample_rows


@pytest.mark.parametrize("seed", range(5))
def test_every_class_is_spread_as_evenly_as_its_count_allows(seed):
    counts = np.random.RandomState(seed).randint(1, 30, 12)
    target = torch.arange(12).repeat_interleave(torch.tensor(counts))[torch.randperm(counts.sum())]
    folds = assign_folds(target, None, 5, seed)
    for label in range(12):
        shares = folds[target == label].bincount(minlength=5)
        assert shares.max() - shares.min() <= 1
    assert folds.bincount().max() - folds.bincount().min() <= 1


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("multilabel", [False, True])
def test_groups_stay_whole_and_classes_reach_several_folds(seed, multilabel):
    torch.manual_seed(seed)
    groups = torch.randint(30, (200,)) * 1000 - 7
    target = (torch.rand(200, 4) < 0.2).float() if multilabel else groups % 3
    folds = assign_folds(target, groups, 5, seed)
    assert all(len(folds[groups == group].unique()) == 1 for group in groups.unique())
    for members in target.bool().T if multilabel else [target == label for label in range(3)]:
        assert len(folds[members].unique()) == 5


def test_a_sample_keeps_the_rare_classes():
    target = torch.tensor([0] * 5000 + [1] * 500 + [2] * 7 + [3])
    counts = target[sample_rows(target, 1000, 0)].bincount().tolist()
    assert counts[2:] == [5, 1]
    assert 7 < counts[0] / counts[1] < 13
    assert 1000 <= sum(counts) <= 1006


def test_copies_share_a_group():
    assert copies_as_groups(torch.tensor([[1.0, 2], [2, 1], [1, 2]])).tolist() == [0, 1, 0]


def test_a_copy_joins_two_groups_but_a_blank_frame_in_each_does_not_join_all():
    groups = torch.arange(12) // 2
    features = torch.arange(12.0)[:, None]
    assert torch.equal(copies_as_groups(features, groups), groups)
    features[2] = features[0]
    assert copies_as_groups(features, groups).tolist() == [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    features[::2] = 0
    assert torch.equal(copies_as_groups(features, groups), groups)
