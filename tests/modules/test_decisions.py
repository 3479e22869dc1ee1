"""Fitting decisions under a Trainer, and correcting for a prior."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from sklearn.metrics import f1_score
from torch.utils.data import DataLoader

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.data import ClassBalancedSampling
from lpl_lightning.decisions.held_out import HeldOut
from lpl_lightning.decisions.priors import fit_temperature
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.perturbations import LPL, Compose, LogitAdjustment
from lpl_lightning.readers.class_tables import read_prior_table
from lpl_lightning.training.evaluation import held_out_results
from lpl_lightning.tuning import Decisions
from tests.support.training import SGD, Features, loader, trainer, vectors

NAMES = ["cat", "red fox", "é"]


def data(counts=(30, 12, 6, 2), **options):
    return LongTailDataModule(train_dataset=vectors(counts), val_dataset=vectors([8] * 4, seed=1), **options)


@pytest.mark.parametrize("averaging", [WeightAveraging, lambda: StochasticWeightAveraging(0.05, 1)])
def test_the_final_checkpoint_has_the_temperature_of_its_own_weights(averaging):
    model = SingleLabelClassifier(Features(dropout=0.3), optimizer=SGD, decisions=Decisions())
    saver = ModelCheckpoint("saved", save_top_k=-1)
    trainer(callbacks=[averaging(), saver], enable_checkpointing=True, max_epochs=3).fit(model, data(batch_size=8))
    loaded = SingleLabelClassifier.load_from_checkpoint(saver.best_model_path).eval()
    inputs, target = vectors([8] * 4, seed=1).tensors
    expected = fit_temperature(loaded(inputs).detach(), target, torch.tensor([30.0, 12, 6, 2]))
    assert loaded.decision_rule.record["temperature"] == pytest.approx(expected, rel=1e-2)
    torch.testing.assert_close(loaded.decided_logits(inputs), inputs / model.decision_rule.record["temperature"])
    first = saver.format_checkpoint_name({"epoch": 0, "step": 6})
    assert SingleLabelClassifier.load_from_checkpoint(first).decision_rule.record is None


def test_decisions_change_neither_training_nor_the_random_state():
    outcomes = []
    for decisions in (None, Decisions()):
        torch.manual_seed(0)
        model = SingleLabelClassifier(Features(dropout=0.3), decisions=decisions)
        trainer().fit(model, loader(), loader(seed=1))
        outcomes.append([dict(model.named_parameters()), torch.rand(1), model.training])
    torch.testing.assert_close(*outcomes, rtol=0, atol=0)


def test_decisions_travel_in_the_state_dict_as_spawned_processes_need():
    model, other = (SingleLabelClassifier(Features(), decisions=Decisions()) for _ in range(2))
    trainer(max_epochs=1).fit(model, data())
    other.load_state_dict(model.state_dict())
    assert other.decision_rule.record["temperature"] == model.decision_rule.record["temperature"] != 1


def test_without_validation_data_the_user_is_told_before_training():
    model = SingleLabelClassifier(Features(), decisions=Decisions())
    with pytest.warns(UserWarning, match="no validation data"):
        trainer().fit(model, LongTailDataModule(train_dataset=vectors()))
    assert model.decision_rule.record is None


def test_f1_is_scored_at_the_thresholds_and_cross_fitting_is_not_fooled_by_noise():
    model = MultiLabelClassifier(Features(), optimizer=SGD, decisions=Decisions(min_positives=1))
    run = trainer()
    run.fit(model, loader(multilabel=True), loader(multilabel=True, seed=1))
    inputs, target = vectors(multilabel=True, seed=2).tensors
    (scores,) = run.test(model, DataLoader(vectors(multilabel=True, seed=2), 8), verbose=False)
    predicted = model.eval()(inputs).sigmoid() >= model.decision_thresholds()
    for average in ("macro", "micro"):
        assert scores[f"test/{average}_f1"] == pytest.approx(f1_score(target, predicted, average=average))

    model.decision_rule.record = None
    fair, flattered = 0.0, 0.0
    for _ in range(5):
        noise, labels = torch.randn(60, 4), (torch.rand(60, 4) < 0.1).float()
        fair += held_out_results(model, HeldOut(noise, labels, None))["macro_f1"]
        own = model.decisions.fit(noise, labels, [6] * 4, None)["thresholds"]
        flattered += f1_score(labels, noise.sigmoid() >= torch.tensor(own), average="macro")
    assert fair < 0.8 * flattered


@pytest.mark.parametrize(
    ("method", "sampling", "exponent"),
    [
        ({}, None, 1),
        ({"perturbation": LogitAdjustment(strength=0.75)}, None, 0.25),
        ({"perturbation": Compose([LogitAdjustment()])}, None, 0),
        ({"loss": CrossEntropy(beta=1 - 1e-9)}, None, 0),
        ({}, ClassBalancedSampling(), 0),
    ],
)
def test_the_correction_starts_from_what_the_method_teaches(method, sampling, exponent, recwarn):
    model = SingleLabelClassifier(Features(), **method)
    run = trainer(max_epochs=1)
    run.fit(model, data(sampling=sampling))
    run.save_checkpoint("model.ckpt")
    loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt", perturbation=None, loss=None)
    loaded.use_prior("balanced")
    expected = torch.tensor([[30.0, 12, 6, 2]]) ** -exponent
    torch.testing.assert_close(loaded.decided_logits(torch.zeros(1, 4)).softmax(1), expected / expected.sum())
    assert not [warning for warning in recwarn if "assumes" in str(warning.message)]
    loaded.use_prior(None)
    assert not loaded.decided_logits(torch.zeros(1, 4)).any()


def test_a_method_without_a_formula_says_what_is_assumed():
    model = SingleLabelClassifier(Features(), perturbation=LPL())
    trainer(max_epochs=1).fit(model, data())
    with pytest.warns(UserWarning, match="assumes that LPL did not"):
        model.use_prior("training")


def test_the_right_prior_raises_top1_on_skewed_test_data():
    model = SingleLabelClassifier(Features(), perturbation=LogitAdjustment(), optimizer=SGD, decisions=Decisions())
    run = trainer(max_epochs=3)
    run.fit(model, data((200, 80, 40, 20), batch_size=32))
    counts = [10, 20, 70, 900]
    skewed = DataLoader(vectors(counts, seed=3), 1000)
    before = run.test(model, skewed, verbose=False)[0]["test/top1"]
    model.use_prior(dict(zip(model.data_info.class_names, counts, strict=True)))
    assert run.test(model, skewed, verbose=False)[0]["test/top1"] > before + 0.05


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("p.csv", "class,count\ncat,6\nred fox,3\né,1\n", "utf-8"),
        ("p.csv", "Survey 2024\r\n\r\nArt;Anteil\r\né;0,1\r\ncat;0,6\r\nred\u00a0fox;0,3\r\n;\r\n", "utf-16"),
        ("p.tsv", "60%\tcat\n30%\tred fox\n10%\té\n", "utf-8-sig"),
        ("p.txt", "cat 6\nred fox 3\né 1", "utf-8"),
        ("p.json", '{"cat": 6, "red fox": 3, "é": 1}', "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    frequencies = torch.tensor(read_prior_table(name, NAMES))
    assert (frequencies / frequencies.sum()).tolist() == pytest.approx([0.6, 0.3, 0.1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cot,6\nred fox,3\né,1", "names 'cot'"),
        ("cat,6\né,1", "lacks 'red fox'"),
        ("cat,6\nred fox,-3\né,1", "at least 0"),
        ("cat,nan\nred fox,3\né,1", "at least 0"),
        ("cat,6\ncat,3\né,1", "twice"),
        ("cat,0\nred fox,0\né,0", "every class the frequency 0"),
        ("cat,6\nred fox,\né,1", "row 2"),
        ("cat;1.200\nred fox;30\né;1", "two ways"),
        ("", "lacks"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text, "utf-8")
    with pytest.raises(LPLError, match=message):
        read_prior_table("p.csv", NAMES)
