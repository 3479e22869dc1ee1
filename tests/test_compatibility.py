"""What each format version stored must open in every later release. Never regenerate these files; add new ones."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import lpl_lightning
from lpl_lightning.modules import Classifier
from tests.support.commands import read
from tests.support.training import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"
each_task = pytest.mark.parametrize("task", ["single_label", "multi_label"])


@each_task
def test_the_checkpoint_gives_the_logits_of_its_day(task):
    model = Classifier.load_from_checkpoint(FIXTURES / task / "checkpoints" / "last.ckpt").eval()
    assert model.task == task and model.data_info.class_names[1] == "Trouser"
    logits = model(torch.linspace(-1, 1, 3 * 28 * 28).reshape(1, 3, 28, 28))
    assert logits[0].tolist() == pytest.approx(read(FIXTURES / task / "logits.json"), abs=1e-4)


@each_task
def test_the_run_can_be_tested_plotted_and_resumed_with_its_config(lpl, task):
    shutil.copytree(FIXTURES / task, "run")
    lpl("test", "--ckpt_path=run/checkpoints/last.ckpt")
    stored, scores = read("run/metrics.json"), read("run/test/metrics.json")
    assert {name: scores[name] for name in stored} == pytest.approx(stored, abs=0.005)
    lpl("report", "run")
    lpl("fit", "--config=run/config.yaml", "--ckpt_path=last", "--trainer.max_epochs=2")
    assert [epoch["epoch"] for epoch in read("run/details.json")["history"]] == [1, 2]


FORMAT_2 = ROOT / "tests" / "fixtures" / "format_2"


@pytest.mark.parametrize("recipe", ["photos_adapt", "photos_multilabel"])
def test_a_format_2_run_gives_the_predictions_of_its_day_and_its_report(lpl, recipe):
    shutil.copytree(FORMAT_2 / recipe, "run")
    model = Classifier.load_from_checkpoint("run/checkpoints/last.ckpt").eval()
    stored = read("run/logits.json")
    logits = model.decided_logits(model(torch.linspace(-1, 1, 3 * 16 * 16).reshape(1, 3, 16, 16)))
    assert logits[0].tolist() == pytest.approx(stored["decided_logits"], abs=1e-3)
    assert model.decision_rule.record == stored["decisions"]
    assert model.tuning_record["method"] == stored["method"]
    lpl("report", "run")
    assert stored["method"] in Path("run/report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["auto_pair", "deep_boxes"])
def test_a_format_3_run_gives_the_answers_of_its_day_and_its_report(lpl, name):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format_3" / name, ".", dirs_exist_ok=True)
    found = lpl_lightning.load(".").predict("images", min_accuracy=0.7, coverage=0.8)
    stored = pd.read_csv("predictions.csv")
    assert stored["answer"].notna().any()
    kept = [column for column in stored if column != "doubt"]
    pd.testing.assert_frame_equal(found[kept].fillna(""), stored[kept].fillna(""), check_dtype=False, atol=1e-3)
    lpl("report", ".")
    assert stored["class_1"][0] in Path("report.html").read_text("utf-8")


def test_a_format_4_run_keeps_its_columns_and_its_new_names(lpl):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format_4" / "renamed", ".", dirs_exist_ok=True)
    model = lpl_lightning.load(".")
    assert model.module.data_info.reader["init_args"]["label_column"] == "bird"
    assert model.class_names == ["tit", "owl"]
    pd.testing.assert_frame_equal(model.predict("images"), pd.read_csv("predictions.csv"), check_dtype=False, atol=1e-3)
    lpl("test", "--ckpt_path=checkpoints/last.ckpt", "--data.test_root=images/labels.csv")
    assert read("test/details.json")["test"]["classes"]["support"] == [4, 2]
    lpl("report", ".")
    assert "tit" in Path("report.html").read_text("utf-8")
