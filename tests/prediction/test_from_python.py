"""``fit`` and ``load`` against the commands that they stand for."""

import os
import random
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import seed_everything
from PIL import Image

import lpl_lightning
from lpl_lightning import LPLError
from tests.support import commands, layouts, photos
from tests.support.hub_models import save_model
from tests.support.training import ROOT

QUICK = {
    "model.network.name": "model",
    "model.tuning.folds": 2,
    "model.tuning.steps": 5,
    "trainer.precision": "32-true",
    "trainer.enable_progress_bar": False,
}


def assert_same_table(found, path="predictions.csv"):
    written = pd.read_csv(path, dtype={"path": str})
    pd.testing.assert_frame_equal(found.fillna(np.nan), written, check_dtype=False, atol=2e-6, rtol=0)


def test_the_function_gives_the_run_of_the_command_from_a_folder_or_a_dataframe(lpl):
    lpl(*photos.fit(root=photos.folders()))
    expected = lpl_lightning.load("run").module
    paths = sorted(Path("d").glob("*/*/*.png"))
    frame = pd.DataFrame({"image": paths, "label": [path.parent.name for path in paths]})
    frame["split"] = [path.parts[1] for path in paths]
    for data in ("d", frame):
        model = lpl_lightning.fit(data, config="photos", flags=QUICK)
        torch.testing.assert_close(model.module.head.state_dict(), expected.head.state_dict())
        assert model.module.decision_rule.record == expected.decision_rule.record
        assert commands.read("runs/photos/metrics.json") == commands.read("run/metrics.json")


def test_every_kind_of_input_gets_the_rows_of_the_command(lpl):
    lpl(*photos.fit(root=photos.folders()))
    lpl("predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.root=d/test", "--top_k=2", "--prior=training")
    model = lpl_lightning.load("run")
    table = model.predict("d/test", top_k=2, prior="training")
    assert_same_table(table)

    paths = table["path"].tolist()
    pictures = [Image.open(path) for path in paths]
    frame = pd.DataFrame({"file": paths}, index=list("abcdefghi"))
    for images in (paths, pictures, np.stack(pictures), frame):
        found = model.predict(images, top_k=2, prior="training")
        pd.testing.assert_frame_equal(found.iloc[:, 1:].reset_index(drop=True), table.iloc[:, 1:], atol=1e-5)
    assert found.index.equals(frame.index)
    assert not model.predict(paths, top_k=2).equals(table)

    transform = model.module.data_info.build_transform()
    expected = model.module.network(torch.stack([transform(picture) for picture in pictures]))
    np.testing.assert_allclose(model.embed(paths), expected, atol=1e-4)


def test_a_trained_network_with_several_labels(lpl):
    lpl(*commands.fit(layouts.table("d", ["a;b", "b", "c", "a"] * 3), recipe="quickstart_multilabel"))
    lpl("predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.root=d", "--threshold=0.45")
    model = lpl_lightning.load("run/checkpoints/last.ckpt", device="cpu")
    assert_same_table(model.predict("d", threshold=0.45))
    assert model.embed("d").shape == (12, 8)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/format_*/*/checkpoints")))
def test_released_runs_open(path):
    model = lpl_lightning.load(path.parent)
    (likeliest,) = model.predict(Image.new("RGB", (20, 20)), top_k=1)["class_1"]
    assert likeliest in model.class_names


def test_what_is_not_a_run_is_refused():
    with pytest.raises(LPLError, match="not the folder of a finished run"):
        lpl_lightning.load(".")
    with pytest.raises(LPLError, match="not a list"):
        lpl_lightning.fit(["a.png"], config="photos")


def test_a_place_that_cannot_be_written_to_is_refused_before_the_embedding(lpl):
    Path("taken").write_text("")
    assert "Cannot write to taken/run" in lpl(*photos.fit(root=photos.folders(), folder="taken/run"), fails=True)
    assert not list(Path("cache").rglob("*.npz"))


def test_the_snippets_of_the_manual_run():
    save_model("model")
    photos.folders("photos")
    photos.folders("new_photos")
    code = "\n".join(re.findall(r"```python\n(.*?)```", Path(ROOT, "docs/python.md").read_text("utf-8"), re.DOTALL))
    code = code.replace('config="photos"', f'config="photos", flags={QUICK}').replace("facebook/dinov2-small", "model")
    code = code.replace("HeadTuning()", "HeadTuning(folds=2, steps=3)")
    names = {}
    exec(code, names)
    assert (names["table"]["class_1"] == [Path(path).parent.name for path in names["table"]["path"]]).all()


def test_fit_leaves_the_callers_generators_and_never_returns_an_earlier_model():
    def draws():
        return random.random(), np.random.rand(), torch.rand(()).item()

    save_model("model")
    seed_everything(5)
    expected = draws()
    seed_everything(5)
    earlier = lpl_lightning.fit(photos.folders(), config="photos", flags=QUICK, folder="run")
    assert draws() == expected and os.environ["PL_GLOBAL_SEED"] == "5"
    other = photos.folders("e", {"train": {"ant": 6, "bee": 6}})
    trial = lpl_lightning.fit(other, config="photos", flags=QUICK | {"trainer.fast_dev_run": True}, folder="run")
    assert (earlier.class_names, trial.class_names) == (["cat", "dog", "owl"], ["ant", "bee"])


def test_a_prior_holds_for_its_own_call_alone_also_among_threads(lpl):
    lpl(*photos.fit(root=photos.folders()))
    model = lpl_lightning.load("run")
    model.module.use_prior({"cat": 1, "dog": 1, "owl": 1e9})
    priors = [None, "training", {"cat": 1e9, "dog": 1, "owl": 1}]
    expected = [model.predict("d/test", prior=prior) for prior in priors]
    assert not any(first.equals(second) for first, second in combinations(expected, 2))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda prior: model.predict("d/test", prior=prior), priors * 8))
    for table, wanted in zip(found, expected * 8, strict=True):
        pd.testing.assert_frame_equal(table, wanted, rtol=1e-4, atol=0)  # another thread may round otherwise
