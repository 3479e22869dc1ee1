import pickle

import numpy as np
import pytest
import torch
from sklearn import config_context
from sklearn.datasets import load_iris, make_multilabel_classification
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, balanced_accuracy_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from lpl_lightning import LPLError
from lpl_lightning.estimators import LongTailClassifier, long_tail_classifier
from lpl_lightning.tuning import HeadTuning, head_training, search
from lpl_lightning.tuning.search import fit_head


@pytest.fixture
def one_method(monkeypatch):
    """Leaves the search one candidate, for tests that fit many times."""
    monkeypatch.setattr(search, "first_candidates", lambda task: head_training.first_candidates(task)[:1])
    monkeypatch.setattr(search, "further_candidates", lambda *args, **kwargs: [])
    monkeypatch.setattr(search, "RATES", {task: rates[:1] for task, rates in search.RATES.items()})


def test_it_passes_the_checks_of_scikit_learn(one_method):
    check_estimator(LongTailClassifier(folds=2, steps=1), on_skip=None)


def test_on_embeddings_it_is_the_head_of_the_command():
    chance = np.random.default_rng(0)
    target = np.repeat([0, 1, 2], [30, 10, 4])
    features = (chance.normal(size=(3, 128))[target] + 4 * chance.normal(size=(44, 128))).astype(np.float32)
    names = np.array(["cod", "eel", "ray"])
    groups = np.arange(44) // 2
    state = torch.get_rng_state()
    model = LongTailClassifier(folds=2, steps=2).fit(features, names[target], groups=[f"track {n}" for n in groups])
    assert torch.equal(state, torch.get_rng_state())

    rows, settings = torch.from_numpy(features), HeadTuning(folds=2, steps=2)
    fitted = fit_head(rows, torch.from_numpy(target), 3, groups=torch.from_numpy(groups), settings=settings)
    expected = (fitted.head(rows)[0] / fitted.decisions.fitted("temperature")).softmax(1).detach()
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.predict_proba(features), expected, atol=1e-4)
    assert model.predict(features).tolist() == names[expected.argmax(1)].tolist()
    assert model.cv_results_.loc[0, ["method", "chosen"]].tolist() == [fitted.record["method"], True]
    assert len(model.cv_results_) == len(fitted.record["candidates"] + fitted.record["dropped"])


def test_classes_that_differ_only_in_their_distance_from_the_centre_are_told_apart(one_method):
    chance = np.random.default_rng(0)
    target = np.concatenate([np.repeat([0, 1, 2, 3], [120, 50, 20, 10]), np.arange(800) % 4])
    features = (1.5 * target[:, None] + chance.normal(size=(1000, 3))) * [0.001, 1, 1000]
    scores = []
    for model in (LongTailClassifier(), make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))):
        model.fit(features[:200], target[:200])
        scores.append(balanced_accuracy_score(target[200:], model.predict(features[200:])))
    assert scores[0] > scores[1] - 0.02


def test_a_column_that_is_nearly_always_zero_is_not_inflated():
    features = np.zeros((400, 3))
    features[:, 0] = np.random.default_rng(0).normal(7, 30, 400)
    features[:4, 1] = 5
    scaled = long_tail_classifier.column_scaler(features).transform(features)
    assert scaled[:, 0] == pytest.approx(StandardScaler().fit_transform(features)[:, 0])
    assert np.ptp(scaled[:, 1]) == pytest.approx(1, abs=0.01)
    assert not scaled[:, 2].any()


def test_it_works_in_a_pipeline_under_cross_validation(one_method):
    pipeline = make_pipeline(StandardScaler(), LongTailClassifier(folds=2, steps=5))
    assert cross_val_score(pipeline, *load_iris(return_X_y=True), cv=3, scoring="roc_auc_ovr").min() > 0.95


def test_a_two_dimensional_target_is_multi_label(one_method):
    features, labels = make_multilabel_classification(300, 20, n_classes=4, random_state=0)
    known = np.where(np.random.default_rng(0).random(labels.shape) < 0.1, -1, labels)
    model = LongTailClassifier(folds=2).fit(features[:200], known[:200])
    probabilities = model.predict_proba(features[200:])
    assert average_precision_score(labels[200:], probabilities) > 0.75
    assert (model.predict(features[200:]) == (probabilities >= model.thresholds_)).all()
    with pytest.raises(LPLError, match="only 0 and 1"):
        model.fit(features, 2 * labels)


def test_a_search_routes_the_groups_to_its_folds(monkeypatch):
    given = []
    fit_head = long_tail_classifier.fit_head
    monkeypatch.setattr(
        long_tail_classifier, "fit_head", lambda *args, **named: given.append(named) or fit_head(*args, **named)
    )
    features, classes = np.random.RandomState(0).randn(24, 3), np.arange(24) % 2
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(LongTailClassifier(folds=2), {"steps": [1]}, cv=GroupKFold(2), refit=False)
        search.fit(features, classes, groups=np.arange(24) // 4)
    assert [len(named["groups"].unique()) for named in given] == [3, 3]
