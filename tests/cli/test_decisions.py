"""Decisions and priors through the command line."""

import shutil
from pathlib import Path

import pytest
import torch

from lpl_lightning.modules import Classifier
from lpl_lightning.runs.configs import merge
from lpl_lightning.utilities import hardware
from tests.support import photos
from tests.support.commands import fit, read, rows
from tests.support.training import ROOT

CHECKPOINT = "run/checkpoints/last.ckpt"
FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


def stored():
    return torch.load(CHECKPOINT, weights_only=True)


def predictions(lpl, *flags):
    lpl("predict", "--ckpt_path", CHECKPOINT, *flags)
    found = []
    for row in rows("predictions.csv"):
        cells = [cell for cell in list(row.values())[1:] if cell]
        found.append(dict(zip(cells[::2], map(float, cells[1::2]), strict=True)))
    return found


def test_the_overlay_holds_images_out_and_owns_up_to_scoring_on_them(lpl, monkeypatch):
    photos.folders(splits={"train": {"cat": 20, "dog": 12, "owl": 10}})
    monkeypatch.setattr(hardware, "cpu_has_bf16", lambda: False)
    printed = lpl(*fit(), "--config", "method/decisions", "--trainer.precision=auto")
    assert "optimistic" in printed and "Cross-fitted: ECE" in printed
    assert {"test/macro_f1", "test/micro_f1"} <= read("run/metrics.json").keys()
    checkpoint = stored()
    record = checkpoint["lpl_lightning"]["decisions"]
    assert record["fitted_on"] == "validation" and record["temperature"] != 1
    assert checkpoint["lpl_lightning_cli"]["trainer"]["precision"] == "auto"

    # As if the run had been killed between its last epoch and its decisions, and then been moved.
    checkpoint["lpl_lightning"]["decisions"] = None
    torch.save(checkpoint, CHECKPOINT)
    shutil.copytree("run", "moved")
    lpl("fit", "--ckpt_path=moved/checkpoints/last.ckpt", "--trainer.accelerator=cpu")
    resumed = Classifier.load_from_checkpoint("moved/checkpoints/last.ckpt").decision_rule.record
    assert resumed["temperature"] == pytest.approx(record["temperature"])
    assert stored()["lpl_lightning"]["decisions"] is None


@pytest.mark.parametrize(("given", "used"), [(None, 0.1), (0.0, 0.1), (0.3, 0.3)])
def test_a_number_under_if_unset_yields_to_the_recipes_own(given, used):
    assert merge({"share": given}, {"share": {"if_unset": 0.1}}) == {"share": used}


def test_predict_uses_the_thresholds_unless_one_is_given(lpl):
    photos.multi_label()
    lpl(*photos.fit("photos_multilabel"), "--config", "method/bce")
    checkpoint = stored()
    header = checkpoint["lpl_lightning"]
    assert header["decisions"]["fitted_on"] == "out_of_fold"
    assert header["tuning"]["scores"]["macro_f1"] > 0.9 and read("run/metrics.json")["test/macro_f1"] > 0.9

    header["decisions"]["thresholds"] = [1.0, 0.0, 1.0]
    torch.save(checkpoint, CHECKPOINT)
    assert all(list(labels) == ["b"] for labels in predictions(lpl))
    assert all(len(labels) == 3 for labels in predictions(lpl, "--threshold=0"))
    assert "single-label" in lpl("test", "--ckpt_path", CHECKPOINT, "--prior=balanced", fails=True)
    assert "no adapters" in lpl(*photos.fit("photos_multilabel_adapt"), "--ckpt_path", CHECKPOINT, fails=True)


def test_a_recipe_without_adapters_does_not_continue_a_run_with_them(lpl):
    photos.folders()
    lpl(*photos.fit("photos_adapt"), "--config=method/la", "--trainer.max_epochs=1")
    assert stored()["lpl_lightning"]["decisions"]["fitted_on"] == "validation"
    assert "with adapters" in lpl(*photos.fit(), "--ckpt_path", CHECKPOINT, fails=True)


@pytest.mark.filterwarnings("ignore:The correction assumes")
def test_a_prior_works_on_format_1(lpl):
    shutil.copytree(FORMAT_1 / "single_label", "run")
    photos.folders(splits={"new": {"cat": 2}})
    names = stored()["lpl_lightning"]["data_info"]["class_names"]
    Path("prior.csv").write_text("class,count\n" + "".join(f"{name},{int(name == 'Trouser')}\n" for name in names))
    found = predictions(lpl, "--data.root=d/new", "--prior=prior.csv", "--top_k=1")
    assert found == [{"Trouser": 1.0}] * 2
    assert "balanced, training" in lpl("test", "--ckpt_path", CHECKPOINT, "--prior=balance", fails=True)
