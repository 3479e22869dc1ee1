"""``auto``, on tiny models that each see one colour channel."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import balanced_accuracy_score

import lpl_lightning
from lpl_lightning import LongTailDataModule, SingleLabelClassifier
from lpl_lightning.data import ScaledPhotos
from lpl_lightning.networks import Adapters, BackboneChoice, JoinedBackbones
from lpl_lightning.tuning import HeadTuning, race
from tests.support import commands, photos
from tests.support.hub_models import save_model
from tests.support.training import trainer

CHECKPOINT = "run/checkpoints/last.ckpt"


def one_eyed_models():
    for channel, name in enumerate(["red", "green", "blue"]):
        model = save_model(name, mean=(0.3 + 0.1 * channel,) * 3)
        with torch.no_grad():
            model.embeddings.patch_embeddings.projection.weight.mul_(torch.eye(3)[channel][:, None, None])
        model.save_pretrained(name)


def colours(classes):
    """Write noisy images of each class's red and green. Blue tells nothing."""
    random = np.random.RandomState(0)
    for split, count in (("train", 16), ("test", 3)):
        for name, (red, green) in classes.items():
            Path("d", split, name).mkdir(parents=True)
            for number in range(count):
                pixels = random.randint(0, 20, (16, 16, 3)) + np.array([red, green, 100])
                Image.fromarray(pixels.astype(np.uint8)).save(f"d/{split}/{name}/{number}.png")


def fit(candidates, recipe="auto"):
    args = ["fit", "--config", recipe, "--data.root=d", "--trainer.default_root_dir=run", "--model.tuning.steps=3"]
    args += [f"--model.network.candidates={json.dumps(candidates)}", "--model.tuning.folds=2"]
    return [*args, "--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu", "--trainer.precision=32-true"]


def table_of(model):
    return {row["backbone"]: row for row in model.tuning_record["race"]}


def test_a_pair_wins_where_each_sees_half_and_is_an_ordinary_checkpoint(lpl, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    one_eyed_models()
    colours({"a": (10, 10), "b": (10, 220), "c": (220, 10), "d": (220, 220)})
    with pytest.warns(UserWarning, match="./gone is left out"):
        lpl(*fit(["red", "green", "./gone"]))
    metrics = commands.read("run/metrics.json")
    assert metrics["test/top1"] == 1

    for name in ("red", "green"):
        Path(name).rename(f"was-{name}")
    model = lpl_lightning.load("run")
    assert isinstance(model.module.network, JoinedBackbones)
    table = table_of(model.module)
    assert [name for name, row in table.items() if row["chosen"]] == ["red + green"]
    assert table["red"]["score"] < 0.8 and table["./gone"]["score"] is None
    assert model.predict("d/test")["class_1"].tolist() == [name for name in "abcd" for _ in range(3)]
    lpl("test", "--ckpt_path", CHECKPOINT, "--config=run/config.yaml")
    assert commands.read("run/metrics.json") == pytest.approx(metrics)
    lpl("fit", "--config=run/config.yaml", "--ckpt_path=last")
    assert table_of(lpl_lightning.load("run").module) == table
    lpl("export", "--ckpt_path", CHECKPOINT, "--output=model.pt2")


def test_stragglers_embed_only_the_first_sample_and_adapters_go_on_from_the_winner(monkeypatch):
    monkeypatch.setattr(race, "_FEWEST_IMAGES", 30)
    one_eyed_models()
    colours({"a": (10, 10), "b": (110, 10), "c": (220, 10)})

    def new_model():
        choice = BackboneChoice(["blue", "red"])
        return SingleLabelClassifier(choice, tuning=HeadTuning(folds=2, steps=3), adapters=Adapters(width=2))

    model, run = new_model(), trainer(max_epochs=1)
    data = LongTailDataModule("d", transform=ScaledPhotos(), batch_size=16)
    run.fit(model, data)
    assert model.network.name == "red" and model.adapters.branches[0].up.weight.any()
    assert model.data_info.build_transform().mean == pytest.approx([0.3] * 3)
    assert table_of(model)["blue"]["note"].startswith("dropped after 30 images")
    stored = [
        sum(len(np.load(file)["keys"]) for file in folder.glob("*.npz"))
        for folder in Path("cache").glob("*/features/*")
    ]
    assert sorted(stored) == [30, 48]

    spawning_parent = new_model()
    spawning_parent.load_state_dict(model.state_dict(), strict=False)  # as Lightning does
    torch.testing.assert_close(spawning_parent.network.state_dict(), model.network.state_dict())


def test_several_labels_and_no_candidate(lpl):
    one_eyed_models()
    photos.multi_label()
    assert "None of the backbones" in lpl(*fit(["./gone"], "auto_multilabel"), fails=True)
    lpl(*fit(["red", "green"], "auto_multilabel"))
    assert all(0.3 < row["score"] <= 1 for row in table_of(lpl_lightning.load("run").module).values())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("multilabel", [False, True])
def test_samples_keep_the_rare_classes(seed, multilabel):
    torch.manual_seed(seed)
    shares = 0.5 * torch.arange(1.0, 61) ** -1.7
    target = (torch.rand(5000, 60) < shares).float() if multilabel else shares.multinomial(5000, True)
    members = target if multilabel else torch.nn.functional.one_hot(target, 60)
    first, second = race.samples_of_rounds(target, seed)
    assert len(first) == 400 and len(second) == 2000 and set(first.tolist()) < set(second.tolist())
    assert (members[first].sum(0) >= members.sum(0).clamp_max(4)).all()


def test_the_score_is_near_that_of_the_nearest_true_mean():
    target = torch.arange(4).repeat(200)
    features = 1.5 * torch.eye(4, 6)[target] + torch.randn(800, 6)
    scores = race.untrained_scores(features, target, torch.arange(800), 4, folds=5, seed=0)
    best = balanced_accuracy_score(target, features[:, :4].argmax(1))
    assert scores.headline["balanced_top1"].value == pytest.approx(best, abs=0.03)


def test_a_larger_network_has_to_earn_its_size():
    assert race.merit(0.804, 2_000_000) < race.merit(0.8, 1_000_000) < race.merit(0.806, 2_000_000)
