import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import average_precision_score, balanced_accuracy_score
from sklearn.preprocessing import KernelCenterer

from lpl_lightning.functional.folds import sample_rows
from lpl_lightning.losses import BCE, CrossEntropy
from lpl_lightning.networks import LinearHead
from lpl_lightning.networks.feature_maps import KernelFeatures, Whitening
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.cross_validation import attenuation
from lpl_lightning.tuning.head_training import given_method, in_parts, start_from_class_means
from lpl_lightning.tuning.search import fit_head
from lpl_lightning.tuning.table import record_as_text

PLAIN = given_method(None, CrossEntropy())


def blobs(counts, width=8, noise=1.0):
    target = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    return torch.randn(len(counts), width)[target] + noise * torch.randn(len(target), width), target


def tune(features, target, num_classes=None, settings=None, **options):
    num_classes = num_classes or (target.shape[1] if target.ndim == 2 else int(target.max()) + 1)
    return fit_head(features, target, num_classes, settings=settings or HeadTuning(folds=3, steps=8), **options)


def chosen(tuned):
    (row,) = [row for row in tuned.record["candidates"] if row["chosen"]]
    return row


def test_the_best_method_is_chosen_and_its_score_is_scikit_learns():
    features, target = blobs([60, 20, 6, 4], noise=1.5)
    tuned = tune(features, target)
    rows = tuned.record["candidates"]
    assert len({row["method"] for row in rows}) == len(rows) == 3
    assert {row["method"] for row in rows + tuned.record["dropped"]} == {"CE", "LA", "LPL", "LA+LPL"}
    assert chosen(tuned)["score"] == pytest.approx(max(row["score"] for row in rows))
    assert chosen(tuned)["score"] == pytest.approx(balanced_accuracy_score(target, tuned.out_of_fold.logits.argmax(1)))
    assert tuned.method.name == chosen(tuned)["method"]
    text = record_as_text(tuned.record)
    assert text.count("chosen") == 1
    assert "CE is cross-entropy, LA is logit adjustment" in text and "BCE" not in text


def test_multi_label_scores_are_scikit_learns_and_leave_unknown_labels_out():
    features = torch.randn(90, 6)
    target = (features[:, :3] > 0.5).float()
    target[::4, 1] = -1
    tuned = tune(features, target)
    columns = zip(target.T, tuned.out_of_fold.logits.T, strict=True)
    expected = np.mean([average_precision_score(cells[cells >= 0], logits[cells >= 0]) for cells, logits in columns])
    assert chosen(tuned)["score"] == pytest.approx(expected)
    assert expected > 0.8


@pytest.mark.parametrize("leak", ["groups", "copies"])
def test_nothing_leaks_between_folds(leak):
    """Labels are random, so only an image's twin in another fold could lift the score above chance."""
    groups = torch.arange(60).repeat(4)
    features = torch.randn(60, 64)[groups] + (leak == "groups") * 0.01 * torch.randn(240, 64)
    target = groups % 3
    assert chosen(tune(features, target, method=PLAIN, groups=groups if leak == "groups" else None))["score"] < 0.55
    in_other_groups = chosen(tune(features, target, method=PLAIN, groups=torch.arange(240)))["score"]
    assert in_other_groups < 0.55 if leak == "copies" else in_other_groups > 0.8


def test_classes_of_no_one_or_two_images_work():
    features, target = blobs([20, 2, 1], noise=0.05)
    tuned = tune(features, target, num_classes=4)
    assert tuned.out_of_fold.images.tolist() == list(range(22))
    assert "1 image(s) are trained on but not scored" in record_as_text(tuned.record)
    assert torch.equal(tuned.head(features)[0].argmax(1), target)


@pytest.mark.parametrize("groups", [None, torch.zeros(3, dtype=torch.long)])
def test_one_image_per_class_gives_a_head_without_scores(groups):
    features, target = blobs([1, 1, 1])
    tuned = tune(features, target, groups=groups)
    assert tuned.out_of_fold is None
    assert "too few images" in record_as_text(tuned.record)
    assert torch.equal(tuned.head(features)[0].argmax(1), target)


def test_a_sample_chooses_but_every_image_gets_out_of_fold_logits():
    features, target = blobs([150, 40, 10], noise=0.3)
    tuned = tune(features, target, settings=HeadTuning(folds=2, steps=4, max_images=50), method=PLAIN)
    assert 50 <= tuned.record["images"] <= 55
    assert (tuned.out_of_fold.logits.argmax(1) == target).float().mean() > 0.95


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_sample_gets_the_scores_that_it_would_get_as_the_whole_data(multilabel, monkeypatch):
    monkeypatch.setattr("lpl_lightning.tuning.head_training._MANY_ROWS", 0)
    monkeypatch.setattr("lpl_lightning.networks.feature_maps._MOST_ANCHORS", 20)
    features, target = blobs([90, 40, 20], noise=2)
    target = F.one_hot(target).float() if multilabel else target
    groups = torch.arange(len(target)) // 2
    rows = sample_rows(target, 70, seed=0)
    method = given_method(None, BCE()) if multilabel else PLAIN
    settings = HeadTuning(folds=3, steps=8, max_images=70)
    sampled = tune(features, target, settings=settings, groups=groups, method=method)
    alone = tune(features[rows], target[rows], groups=groups[rows], method=method)
    assert chosen(sampled)["score"] == pytest.approx(chosen(alone)["score"])


def test_it_repeats_exactly_and_leaves_the_random_state():
    features, target = blobs([20, 5])
    first = tune(features, target, method=PLAIN)
    state = torch.get_rng_state()
    second = tune(features, target, method=PLAIN)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.head.last.weight, second.head.last.weight)


def test_whitening_gives_the_cosines_of_the_shrunk_within_class_metric():
    features, target = blobs([30, 8, 3], width=5)
    whitening = Whitening(5)
    whitening.fit(features, target)
    rows = F.normalize((features - features.mean(0)) / features.std(0, correction=0)).double().numpy()
    within = sum(np.cov(rows[target == label].T, bias=True) * count**0.5 for label, count in enumerate([30, 8, 3]))
    products = rows @ np.linalg.inv(0.5 * within * 5 / np.trace(within) + 0.5 * np.eye(5)) @ rows.T
    lengths = np.sqrt(np.diag(products))
    mapped = whitening(features)
    np.testing.assert_allclose(mapped @ mapped.T, products / np.outer(lengths, lengths), atol=1e-4)


def test_a_multi_label_head_starts_as_kernel_ridge_regression():
    features, unseen = torch.randn(2, 40, 30)
    target = (features[:, :2] > 0.5).float()
    kernel_features, head = KernelFeatures(30, 50), LinearHead()
    kernel_features.fit(features, target)
    head.build(50, 2)
    start_from_class_means(head, kernel_features(features), target)
    logits = head(kernel_features(unseen))[0].detach()

    rows, unseen_rows = (kernel_features.standardised(each).numpy() for each in (features, unseen))
    gram, cross = (np.exp(1.5 * (each @ rows.T - 1)) for each in (rows, unseen_rows))
    centred = KernelCenterer().fit(gram)
    ridge = KernelRidge(alpha=0.3, kernel="precomputed").fit(centred.transform(gram), target - target.mean(0))
    expected = ridge.predict(centred.transform(cross))
    assert all(np.corrcoef(logits[:, label], expected[:, label])[0, 1] > 0.9999 for label in range(2))


def test_attenuation_is_how_far_cosines_to_a_sample_mean_fall_short():
    counts = torch.tensor([200, 10, 3, 1])
    target = torch.arange(4).repeat_interleave(counts)
    centres = F.normalize(torch.randn(4, 2000))
    rows = centres[target] + 1.5 * F.normalize(torch.randn(len(target), 2000))
    means = torch.stack([rows[target == label].mean(0) for label in range(4)])
    expected = torch.cat([1 / F.cosine_similarity(means, centres), torch.ones(1)])
    torch.testing.assert_close(attenuation(rows, target, 5), expected, rtol=0.1, atol=0)


def test_keeping_many_features_in_float16_changes_little(monkeypatch):
    features = torch.randn(120, 8)
    target = (features[:, :3] > 0.5).float()
    exact = tune(features, target, method=given_method(None, BCE())).out_of_fold.logits
    monkeypatch.setattr("lpl_lightning.tuning.cross_validation._MOST_VALUES_IN_FLOAT32", 0)
    halved = tune(features, target, method=given_method(None, BCE())).out_of_fold.logits
    assert 0 < (halved - exact).abs().max() < 0.02


def test_a_function_applied_in_parts_gives_the_same_rows():
    rows = torch.randn(10_001, 3)
    assert torch.equal(in_parts(lambda part: part[:, 1:].double(), rows), rows[:, 1:].double())
