import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import recall_score

from lpl_lightning.estimators import LongTailClassifier
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.tuning import HeadTuning, cross_validation
from lpl_lightning.tuning.cross_validation import fit_offsets
from lpl_lightning.tuning.head_training import given_method, train_head
from lpl_lightning.tuning.search import fit_head
from lpl_lightning.tuning.table import record_as_text


def gaussians(counts, centres):
    target = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    return centres[target] + torch.randn(len(target), centres.shape[1]), target


def test_with_two_classes_it_is_the_boundary_of_a_balanced_logistic_regression():
    target = (torch.arange(6000) < 1500).long()
    margin = torch.randn(6000) + 2 * target + 0.5
    offsets, _ = fit_offsets(torch.stack([torch.zeros(6000), margin], 1), target, torch.tensor([400, 40]))
    regression = LogisticRegression(C=1e6, class_weight="balanced").fit(margin[:, None], target)
    assert float(offsets.diff()) == pytest.approx(regression.intercept_[0] / regression.coef_[0, 0], abs=0.02)


def test_a_class_without_images_gets_the_lowest_offset():
    target = torch.tensor([0] * 50 + [1] * 10)
    logits = 2 * F.one_hot(target, 3) + torch.tensor([0, 3, -9]) + torch.randn(60, 3)
    offsets, _ = fit_offsets(logits, target, torch.tensor([50, 10, 0]))
    assert offsets[2] == offsets[1] < offsets[0] - 1


@pytest.mark.parametrize("counts", [[400, 40], [600, 20, 20]])
def test_the_dominant_class_is_found_about_as_often_as_the_others(counts):
    centres = 0.2 * torch.randn(len(counts), 128)
    features, target = gaussians(counts, centres)
    unseen, truth = gaussians([1000] * len(counts), centres)
    model = LongTailClassifier(steps=10).fit(features.numpy(), target.numpy())
    recalls = recall_score(truth, model.predict(unseen.numpy()), average=None)
    assert recalls.mean() > 0.75 and recalls[0] == pytest.approx(recalls.mean(), abs=0.1)


def test_a_folds_offsets_are_fitted_without_it(monkeypatch):
    seen = []

    def spy(logits, target, counts):
        seen.append(target >= 0)
        return torch.tensor([0.0, 1000.0 * len(seen)]), 0.0

    monkeypatch.setattr(cross_validation, "fit_offsets", spy)
    features, target = gaussians([40, 10], torch.randn(2, 8))
    plain = given_method(None, CrossEntropy())
    logits = fit_head(features, target, 2, settings=HeadTuning(folds=3, steps=2), method=plain).out_of_fold.logits
    calls = (logits[:, 1] / 1000).round().long() - 1
    assert len(calls.unique()) == 3 and not any(seen[call][row] for row, call in enumerate(calls))


def test_the_search_trains_at_most_half_as_many_heads_again_as_a_given_method(monkeypatch):
    heads = []
    monkeypatch.setattr(
        cross_validation, "train_head", lambda *args, **more: heads.append(1) or train_head(*args, **more)
    )
    features, target = gaussians([60, 20, 10], torch.randn(3, 8))
    fit_head(features, target, 3, settings=HeadTuning(steps=1), method=given_method(None, CrossEntropy()))
    given = len(heads)
    record = fit_head(features, target, 3, settings=HeadTuning(steps=1)).record
    assert len(heads) - given <= 1.5 * given
    assert "Dropped after the first fold" in record_as_text(record)


def test_a_first_fold_without_a_label_to_score_drops_methods_by_their_order():
    target = np.zeros((30, 2), dtype=int)
    for rows in ([0, 1], [3, 29], [7, 8]):
        target[:, 0] = np.isin(np.arange(30), rows)
        model = LongTailClassifier(steps=1).fit(torch.randn(30, 4).numpy(), target)
        assert model.cv_results_["chosen"].sum() == 1 and np.isfinite(model.cv_results_["score"][0])
