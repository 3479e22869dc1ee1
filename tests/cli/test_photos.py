"""The recipes with a frozen network, through the command line."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from lpl_lightning import MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.data import open_image
from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.networks.frozen import FrozenNetwork
from tests.support import photos
from tests.support.commands import read, rows

CHECKPOINT = "run/checkpoints/last.ckpt"


@pytest.fixture
def passes(monkeypatch):
    """The size of each batch that has been embedded."""
    sizes = []
    call = FrozenNetwork.__call__

    def counting(self, inputs):
        sizes.append(len(inputs))
        return call(self, inputs)

    monkeypatch.setattr(FrozenNetwork, "__call__", counting)
    return sizes


def record():
    return torch.load(CHECKPOINT, weights_only=True)["lpl_lightning"]["tuning"]


def test_photos_embeds_once_and_leaves_a_checkpoint_that_stands_alone(lpl, passes):
    photos.folders()
    printed = lpl(*photos.fit())
    assert {line.split()[0] for line in printed.splitlines() if line} >= {"CE", "LA", "LPL", "LA+LPL"}
    assert read("run/metrics.json")["test/top1"] == 1
    assert sum(passes) == 30

    photos.paint("d/train/owl/new.png", [2], np.random.RandomState(1))
    lpl(*photos.fit(), "--config", "method/lpl")
    assert sum(passes) == 31
    assert [row["method"] for row in record()["candidates"]] == ["LPL+CrossEntropy"]

    shutil.rmtree("model")
    shutil.rmtree("cache")
    Path("cache").write_text("not a folder, so nothing can be stored")
    with pytest.warns(UserWarning, match="Going on without"):
        lpl("predict", "--ckpt_path", CHECKPOINT, "--data.root", "d/test")
    model = SingleLabelClassifier.load_from_checkpoint(CHECKPOINT).eval()
    for row in rows("predictions.csv"):
        inputs = model.data_info.build_transform()(open_image(row["path"]))
        probability = model.probabilities(model.decided_logits(model(inputs[None]))).max()
        assert row["class_1"] == Path(row["path"]).parent.name
        assert float(row["probability_1"]) == pytest.approx(probability.item(), abs=1e-3)
    assert "tuning.cache" in lpl("fit", "--ckpt_path", CHECKPOINT, fails=True)


def test_test_data_does_not_choose(lpl):
    photos.folders()
    lpl(*photos.fit())
    first = torch.load(CHECKPOINT, weights_only=True)
    Path("d/test/cat").rename("d/test/swap")
    Path("d/test/owl").rename("d/test/cat")
    Path("d/test/swap").rename("d/test/owl")
    lpl(*photos.fit())
    assert read("run/metrics.json")["test/top1"] == pytest.approx(1 / 3)
    assert record() == first["lpl_lightning"]["tuning"]
    torch.testing.assert_close(torch.load(CHECKPOINT, weights_only=True)["state_dict"], first["state_dict"])


def test_photos_multilabel(lpl):
    photos.multi_label()
    assert "--config photos_multilabel" in lpl(*photos.fit(), fails=True)
    printed = lpl(*photos.fit("photos_multilabel"))
    assert "BCE+LPL" in printed or "ASL+LPL" in printed
    score = read("run/metrics.json")["test/map"]
    assert score > 0.95
    lpl("test", "--ckpt_path", CHECKPOINT)
    assert read("run/test/metrics.json")["test/map"] == score
    assert MultiLabelClassifier.load_from_checkpoint(CHECKPOINT).tuning_record["score"] == "map"


@pytest.mark.parametrize("overlay", ["ce", "ldam_drw", "isda", "resample", "lc", "ntr", "r_bce_focal"])
def test_an_overlay_fixes_the_method(lpl, overlay):
    multilabel = overlay in ("lc", "ntr", "r_bce_focal")
    photos.multi_label() if multilabel else photos.folders()
    lpl(*photos.fit("photos_multilabel" if multilabel else "photos"), "--config", f"method/{overlay}")
    assert record()["method_given"] and len(record()["candidates"]) == 1
    assert read("run/metrics.json")["test/map" if multilabel else "test/top1"] > 0.85
    if overlay == "ce":  # its prior is estimated, not taken to be the training shares
        method = SingleLabelClassifier.load_from_checkpoint(CHECKPOINT).decision_rule.method
        assert stated_prior(method, [12, 6, 3]).left_out == ["the tuned head"]
    if overlay == "lc":
        assert torch.load(CHECKPOINT, weights_only=True)["state_dict"]["perturbation.raw"].any()


def test_another_backbone_takes_its_place_by_one_flag(lpl):
    photos.folders()
    args = [arg for arg in photos.fit() if "network" not in arg]
    lpl(*args, "--model.network", "SmallConvNet")
    model = SingleLabelClassifier.load_from_checkpoint(CHECKPOINT)
    assert model.data_info.build_transform().size == 32
    assert read("run/metrics.json")["test/top1"] == 1


@pytest.mark.parametrize("recipe", ["photos_adapt", "photos_multilabel_adapt"])
def test_adapters_train_from_the_tuned_head_and_resume_exactly(lpl, passes, recipe):
    photos.multi_label() if "multilabel" in recipe else photos.folders()
    small = ["--data.batch_size=8", "--trainer.max_epochs=2"]
    lpl(*photos.fit(recipe, folder="whole"), *small)
    whole = torch.load("whole/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert whole["adapters.branches.0.up.weight"].any()
    assert torch.equal(whole["network.layers.layernorm.weight"], torch.ones(16))

    lpl(*photos.fit(recipe), *small, "--trainer.callbacks+=tests.support.photos.StopAfterOneEpoch")
    shutil.rmtree("cache")
    passes.clear()
    assert "Methods in" not in lpl("fit", "--ckpt_path", CHECKPOINT, "--trainer.accelerator=cpu")
    assert not passes
    torch.testing.assert_close(torch.load(CHECKPOINT, weights_only=True)["state_dict"], whole, rtol=0, atol=0)
