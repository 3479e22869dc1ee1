import numpy as np
import pytest
import torch
from sklearn.metrics import recall_score

from lpl_lightning.functional.folds import assign_folds, copies_as_groups
from lpl_lightning.selection import choosing, suggest
from lpl_lightning.selection.quick_head import QuickHead, compress
from lpl_lightning.selection.review import validate
from lpl_lightning.utilities.messages import LPLError


def clusters(sizes, seed=0, noise=0.5):
    random = np.random.RandomState(seed)
    classes = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return random.randn(len(sizes), 24)[classes] + noise * random.randn(len(classes), 24), classes


def rows_of(suggestions):
    return [suggestion.row for suggestion in suggestions]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("multilabel", [False, True])
def test_the_loop_starts_from_nothing_and_finds_the_rare_classes(seed, multilabel):
    features, classes = clusters([300, 150, 60, 6, 5, 4, 4], seed)
    truth = np.eye(7, dtype=int)[classes] if multilabel else classes
    known = np.full_like(truth, -1)
    chosen = []
    for _ in range(4):
        chosen += rows_of(suggest(features, known, count=8, seed=seed))
        known[chosen] = truth[chosen]
    assert len(set(chosen)) == 32
    assert set(classes[chosen]) == set(range(7))
    assert (classes[chosen] >= 3).sum() >= 6  # chance would give one


def test_proposals_start_at_two_classes_and_are_right_on_easy_data():
    features, classes = clusters([40, 40, 40], noise=0.3)
    known = np.where(np.arange(120) < 30, classes, -1)
    assert all(each.proposed == (classes[each.row],) and each.reason for each in suggest(features, known, count=10))
    assert {each.proposed for each in suggest(features, np.where(known == 1, 1, -1), count=10)} == {None}


def test_several_labels_are_proposed_together():
    random = np.random.RandomState(0)
    truth = random.randint(2, size=(200, 3)) | np.eye(3, dtype=int)[random.randint(3, size=200)]
    features = truth @ random.randn(3, 24) + 0.2 * random.randn(200, 24)
    known = np.where(np.arange(200)[:, None] < 100, truth, -1)
    assert all(each.proposed == tuple(truth[each.row].nonzero()[0]) for each in suggest(features, known, count=10))


def test_copies_are_chosen_once_and_not_at_all_if_one_is_labelled():
    features, classes = clusters([20, 20], noise=1)
    known = np.full(400, -1)
    known[:10] = classes[:10]
    copies = np.tile(features, (10, 1)) + 0.01 * np.random.RandomState(0).randn(400, 24)
    assert sorted(row % 40 for row in rows_of(suggest(copies, known, count=30))) == list(range(10, 40))


def test_a_track_is_chosen_again_only_when_no_other_is_left():
    features, classes = clusters([30, 30])
    tracks = np.array([f"track {row // 6}" for row in range(60)])
    known = np.where(np.arange(60) == 0, classes, -1)
    chosen = rows_of(suggest(features, known, count=100, groups=tracks))
    assert sorted(tracks[chosen[:9]]) == sorted(set(tracks[6:]))
    assert sorted(chosen) == list(range(1, 60))


def test_the_greedy_choice_is_that_of_a_naive_loop():
    rows = compress(torch.randn(60, 8))
    weights = torch.rand(50)
    kernel = choosing._kernel(rows[:50] @ rows.T)
    taken = list(range(50, 60))
    for _ in range(10):
        taken.append(max(range(50), key=lambda row: kernel[:, [*taken, row]].amax(1) @ weights))
    assert choosing._cover(rows[:50], weights, torch.arange(50), rows[50:], 10) == taken[10:]


def test_a_sample_of_a_large_pool_keeps_its_worth():
    worth = torch.rand(5000) ** 4
    sample, weights = choosing._draw(worth, torch.Generator().manual_seed(1), 500)
    assert len(sample.unique()) == 500
    assert float(weights.sum()) == pytest.approx(float(worth.sum()), rel=0.1)


@pytest.mark.parametrize("target", [[-1], [-1, -1, -1], [0, 1, -1], [[1, 0], [-1, -1]], [0, 1]])
def test_tiny_pools_of_equal_images(target):
    unlabelled = [row for row, labels in enumerate(target) if np.max(labels) < 0]
    assert sorted(rows_of(suggest(np.ones((len(target), 3)), target))) == unlabelled


@pytest.mark.parametrize(
    ("features", "target", "options", "cause"),
    [
        ([[1.0], [np.nan]], [0, -1], {}, "finite"),
        ([[1.0], [2.0]], ["cat", ""], {}, "whole numbers"),
        ([[1.0], [2.0]], [0], {}, "all 2 images"),
        ([[1.0], [2.0]], [0, -1], {"groups": [1]}, "groups"),
        ([[1.0], [2.0]], [0, -1], {"count": 0}, "count"),
    ],
)
def test_bad_input_is_named(features, target, options, cause):
    with pytest.raises(LPLError, match=cause):
        suggest(features, target, **options)


def test_the_score_is_the_balanced_accuracy_out_of_fold_without_single_images():
    features, classes = clusters([40, 20, 10, 1], noise=2)
    rows, target = compress(torch.tensor(features).float()), torch.tensor(classes)
    folds = assign_folds(target, copies_as_groups(rows), 5, seed=0)
    predicted = torch.zeros_like(target)
    for fold in range(5):
        predicted[folds == fold] = QuickHead(rows[folds != fold], target[folds != fold], 4)(rows[folds == fold]).argmax(
            1
        )
    validation = validate(rows, target, torch.arange(71), None)
    expected = recall_score(classes, predicted, labels=[0, 1, 2], average="macro")
    assert validation.curve[-1] == (71, pytest.approx(100 * expected))
    assert validation.num_classes == 3 and expected < 1


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_wrong_label_is_the_first_to_check(multilabel):
    features, classes = clusters([30, 30, 30])
    given = classes.copy()
    given[7] = (classes[7] + 1) % 3
    target = torch.tensor(np.eye(3, dtype=int)[given] if multilabel else given)
    doubts = validate(compress(torch.tensor(features).float()), target, torch.arange(5, 90), None).doubts
    assert doubts[0].row == 7 and (doubts[0].given == given[7] or doubts[0].suggested == classes[7])
    assert len(doubts) <= 4


def test_lone_images_of_other_classes_are_found_beside_large_clusters():
    random = np.random.default_rng(0)
    centres = random.normal(size=(24, 64))
    classes = np.concatenate([np.arange(20).repeat(60), np.arange(20, 24)])
    features = centres[classes] + 0.6 * random.normal(size=(len(classes), 64))
    target = np.where((np.arange(len(classes)) % 60 < 3) & (classes < 20), classes, -1)
    chosen = [each.row for each in suggest(features, target, count=20)]
    assert len(set(chosen)) == 20 and set(classes[chosen]) >= {20, 21, 22, 23}
