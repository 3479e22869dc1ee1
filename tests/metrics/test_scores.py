from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import metrics as sklearn

from benchmarks import coverage
from lpl_lightning.metrics import ClassF1, LabelF1, Scores, paired_difference
from lpl_lightning.metrics.influence import average_precision_score
from lpl_lightning.utilities.messages import LPLError

PER_CLASS = ("precision", "recall", "f1", "support")


def single_label(seed, images=120):
    """Class 5 is only predicted, and class 6 neither occurs nor is predicted."""
    rng = np.random.default_rng(seed)
    target = (rng.random(images) ** 2 * 5).astype(int)
    logits = rng.normal(size=(images, 7)) + 1.5 * np.eye(7)[target]
    logits[:, 6] = -9
    return logits, target


def multi_label(seed, images=80):
    rng = np.random.default_rng(seed)
    target = (rng.random((images, 4)) < [0.5, 0.3, 0.2, 0.1]).astype(int)
    target[:2] = 1
    return (rng.normal(size=target.shape) + target).round(1), target


def counted(metric, logits, target):
    for batch in zip(torch.tensor(logits).split(17), torch.tensor(target).split(17), strict=True):
        metric.update(*batch)
    return metric.compute()


def assert_per_class(counters, scores, reference):
    for name, wanted in zip(PER_CLASS, reference, strict=True):
        values = scores.support if name == "support" else [interval.value for interval in scores.per_class[name]]
        np.testing.assert_allclose(values, wanted)
        np.testing.assert_allclose(counters[name], wanted, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
@pytest.mark.parametrize("seed", range(3))
def test_single_label_values_equal_scikit_learn_without_the_ignored_rows(seed):
    logits, target = single_label(seed)
    target[::9] = -100
    counters = counted(ClassF1(7), logits, target[:, None])
    scores = Scores(logits, target, groups=np.arange(120) // 3, class_counts=[500, 101, 100, 19, 5, 5, 5])
    truth, chosen = target[target >= 0], logits.argmax(1)[target >= 0]
    reference = sklearn.precision_recall_fscore_support(truth, chosen, labels=range(7), zero_division=np.nan)
    assert_per_class(counters, scores, reference)
    wanted = {
        "top1": sklearn.accuracy_score(truth, chosen),
        "balanced_top1": sklearn.balanced_accuracy_score(truth, chosen),
        "macro_f1": sklearn.f1_score(truth, chosen, average="macro"),
        "micro_f1": sklearn.f1_score(truth, chosen, average="micro"),
        "top1_many": reference[1][:2].mean(),
        "top1_medium": reference[1][2],
        "top1_few": reference[1][3:5].mean(),
    }
    assert {name: interval.value for name, interval in scores.headline.items()} == pytest.approx(wanted)
    for name in ("macro_f1", "micro_f1"):
        assert counters[name].item() == pytest.approx(wanted[name])


@pytest.mark.parametrize("seed", range(3))
def test_multi_label_values_equal_scikit_learn_without_the_unknown_cells(seed):
    logits, target = multi_label(seed)
    target[2:][np.random.default_rng(9).random((78, 4)) < 0.2] = -1
    thresholds = [0.5, 0.3, 0.8, 1.0]
    counters = counted(LabelF1(4, thresholds=thresholds, unknown=True), logits, target)
    scores = Scores(logits, target, thresholds=thresholds, unknown=True, class_counts=[100, 99, 20, 19])
    known = target >= 0
    truth, chosen = target == 1, known & (1 / (1 + np.exp(-logits)) >= thresholds)
    assert_per_class(counters, scores, sklearn.precision_recall_fscore_support(truth, chosen, zero_division=np.nan))
    precisions = [sklearn.average_precision_score(target[known[:, c], c], logits[known[:, c], c]) for c in range(4)]
    wanted = {
        "map": np.mean(precisions),
        "map_head": precisions[0],
        "map_medium": np.mean(precisions[1:3]),
        "map_tail": precisions[3],
        "macro_f1": sklearn.f1_score(truth, chosen, average="macro"),
        "micro_f1": sklearn.f1_score(truth, chosen, average="micro"),
    }
    assert {name: interval.value for name, interval in scores.headline.items()} == pytest.approx(wanted)
    for name in ("macro_f1", "micro_f1"):
        assert counters[name].item() == pytest.approx(wanted[name])


def test_f1_state_is_linear_in_the_classes():
    for metric in (ClassF1(8142), LabelF1(8142)):
        assert sum(state.numel() for state in metric.metric_state.values()) == 3 * 8142


def test_the_influence_on_average_precision_is_that_of_leaving_each_image_out():
    logits, target = multi_label(0, images=40)
    scores, positive = logits[:, 1], target[:, 1] == 1
    without = [sklearn.average_precision_score(np.delete(positive, i), np.delete(scores, i)) for i in range(40)]
    without = np.array(without)
    influence = average_precision_score(scores, positive, np.arange(40)).influence
    np.testing.assert_allclose(influence[~positive], without[~positive].mean() - without[~positive], atol=1e-12)
    jackknife = np.sqrt(1 - 1 / positive.sum()) * (without[positive].mean() - without[positive])
    np.testing.assert_allclose(influence[positive], jackknife, atol=1e-12)


@pytest.mark.parametrize(("right", "images"), [(3, 3), (0, 4), (5, 10), (70, 90)])
def test_a_proportion_has_wilsons_interval(right, images):
    scores = Scores([0] * right + [1] * (images - right), [0] * images)
    reference = stats.binomtest(right, images).proportion_ci(method="wilson")
    assert scores.headline["top1"][1:] == pytest.approx(tuple(reference))
    assert scores.per_class["recall"][0] == scores.headline["top1"]


def test_one_miss_does_not_rule_out_a_rate_that_gives_one_in_a_tenth_of_test_sets():
    assert Scores([0] * 99 + [1], [0] * 100).headline["top1"].high > 0.999


def test_copies_within_a_group_add_no_certainty():
    logits, target = single_label(0)
    once = Scores(logits, target)
    copied = Scores(logits.repeat(5, 0), target.repeat(5), groups=[f"patient {i // 5}" for i in range(600)])
    for name, interval in once.headline.items():
        assert copied.headline[name] == pytest.approx(interval, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_tiny_data_gives_open_intervals_around_the_values(seed):
    rng = np.random.default_rng(seed)
    images = 1 + seed // 2
    target = rng.integers(-1, 2, (images, 3)) if seed % 2 else rng.integers(3, size=images)
    scores = Scores(rng.normal(size=(images, 3)), target, groups=rng.integers(2, size=images), unknown=True)
    for value, low, high in chain(scores.headline.values(), *scores.per_class.values()):
        assert np.isnan([value, low, high]).all() or (0 <= low <= value <= high <= 1 and high - low > 0.2)


def test_tensors_predicted_classes_and_one_logit_are_accepted():
    logits, target = single_label(0)
    half = torch.tensor(logits).bfloat16().requires_grad_()
    assert Scores(half, torch.tensor(target)[:, None]).headline == Scores(half.argmax(1), target).headline
    logits, target = multi_label(0)
    assert Scores(logits[:, 0], target[:, 0]).headline == Scores(logits[:, :1], target[:, :1]).headline


def test_pairing_finds_a_gain_that_the_separate_intervals_hide():
    target = np.arange(400) % 4
    worse = np.where(np.arange(400) < 200, target, (target + 1) % 4)
    better = np.where(np.arange(400) < 212, target, worse)
    first, second = Scores(better, target), Scores(worse, target)
    assert first.headline["balanced_top1"].low < second.headline["balanced_top1"].value
    gain, loss = paired_difference(first, second), paired_difference(second, first)
    assert gain.value == pytest.approx(0.03) and not gain.tie
    assert loss == (-gain.value, -gain.high, -gain.low, False)
    assert paired_difference(first, first).tie

    lucky = Scores(target, target)
    assert not paired_difference([first, first, first], second).tie
    assert paired_difference([second, first, lucky], second).tie


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scores([[np.nan, 0]], [0]), "NaN"),
        (lambda: Scores([[1.0, 0]], [2]), "Label 2"),
        (lambda: Scores([[1.0, 0]], [[1, -1]]), "unknown=True"),
        (lambda: Scores([[1.0, 0]], [0.5]), "integer class indices"),
        (lambda: Scores([], []), "at least one image"),
        (lambda: Scores([0], [0], groups=[1, 2]), "one id for each"),
        (lambda: Scores([[1.0, 0]], [0], class_counts=[1, 2, 3]), "3 classes"),
        (lambda: LabelF1(2, thresholds=[0.5]), "one number or 2"),
        (lambda: LabelF1(2, thresholds=-1.5), "probabilities"),
        (lambda: paired_difference(Scores([0, 1], [0, 1]), Scores([0, 1], [1, 0])), "same images"),
        (lambda: paired_difference(Scores([0], [0]), []), "one entry per seed"),
        (lambda: paired_difference(Scores([0], [0]), Scores([0], [0]), score="map"), "balanced_top1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(LPLError, match=message):
        call()


@pytest.mark.parametrize("multilabel", [False, True])
@pytest.mark.parametrize("group_size", [1, 5])
def test_intervals_cover_on_long_tail_data_and_are_not_needlessly_wide(multilabel, group_size):
    sizes = {"most": 40 * group_size, "fewest": 3 * group_size}
    setting = coverage.Setting(classes=6, skill=2, multilabel=multilabel, group_size=group_size, **sizes)
    results = coverage.simulate(setting, repeats=120).values()
    assert min(result.coverage for result in results) >= 0.89  # three standard errors under 95%
    assert np.mean([result.coverage for result in results]) >= 0.94
    assert np.mean([result.width for result in results]) < 1.35


def test_six_patients_who_are_all_right_leave_every_score_as_open_as_six_images():
    target = np.arange(300) % 5
    scores = Scores(target, target, groups=np.arange(300) // 50, class_counts=[5] * 5)
    six_of_six = stats.binomtest(6, 6).proportion_ci(method="wilson").low
    assert [interval.low for interval in scores.headline.values()] == pytest.approx([six_of_six] * 5)


@pytest.mark.parametrize("change", [{}, {"second_fails": False}, {"multilabel": True}])
def test_intervals_cover_where_a_few_of_six_sites_fail(change):
    results = coverage.simulate(replace(coverage.FAILING, classes=3, **change), repeats=100)
    assert min(result.coverage for result in results.values()) >= 0.9
