"""The flags that carry a promise, through the commands and through ``load``."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import lpl_lightning
from lpl_lightning import LPLError
from lpl_lightning.checkpoints import HEADER
from lpl_lightning.cli import main
from tests.support import commands, photos

COLOURS = {"cod": (200, 30, 30), "ling": (190, 45, 30), "eel": (30, 200, 30), "ray": (30, 30, 200), "new": (120,) * 3}
MODEL = "--ckpt_path=run/checkpoints/last.ckpt"
RANKS = "family,common name,species\nGadidae,Cod,cod\nGadidae,Ling,ling\nAnguillidae,Eel,eel\n,Ray,ray\n"


def write_tracks(name, tracks_of, seed):
    """Tracks of two frames. Cod and ling are hard to tell apart."""
    chance = np.random.default_rng(seed)
    lines = ["image,species,track,frame,site"]
    for species, tracks in tracks_of.items():
        for track in range(tracks):
            colour = COLOURS[species] + chance.normal(0, 8, 3)
            for frame in range(2):
                path = Path(name, f"{species}{track}", f"{frame}.png")
                path.parent.mkdir(parents=True, exist_ok=True)
                Image.fromarray((colour + chance.normal(0, 6, (16, 16, 3))).clip(0, 255).astype(np.uint8)).save(path)
                lines.append(f"{path},{species},{name}-{species}{track},{frame},=reef")
    Path(f"{name}.csv").write_text("\n".join(lines) + "\n")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracks")
    with contextlib.chdir(folder):
        write_tracks("old", {"cod": 40, "ling": 25, "eel": 25, "ray": 9}, 0)
        write_tracks("next", {"cod": 4, "ling": 8, "eel": 4, "ray": 14}, 1)
        write_tracks("odd", {"eel": 5, "new": 6}, 2)
        Path("ranks.csv").write_text(RANKS)
        main([*photos.fit(root="old.csv"), "--config=method/la", f"--model.tuning.cache={folder / 'cache'}"])
    return folder


@pytest.fixture
def model(fitted, lpl, monkeypatch):
    monkeypatch.chdir(fitted)
    return lpl_lightning.load("run")


def test_the_command_and_python_give_the_same_answers_for_groups(model, lpl):
    options = {"min_accuracy": 0.85, "coverage": 0.8, "by": "track", "taxonomy": "ranks.csv", "keep_columns": True}
    flags = [f"--{name}={value}" for name, value in options.items()]
    said = lpl("predict", MODEL, "--data.root=next.csv", "--output=out.csv", "--counts=counts.csv", *flags)
    table = model.predict(pd.read_csv("next.csv"), counts="again.csv", **options)
    written = pd.read_csv("out.csv")
    assert list(written)[:9] == [
        "track",
        "images",
        "answer",
        "rank",
        "doubt",
        "candidates",
        "species",
        "site",
        "class_1",
    ]
    assert set(written.pop("site")) == {"'=reef"} and set(table.pop("site")) == {"=reef"}
    pd.testing.assert_frame_equal(table.fillna(np.nan), written, check_dtype=False, atol=2e-6, rtol=0)
    assert Path("counts.csv").read_text() == Path("again.csv").read_text()

    answered = written.dropna(subset="answer")
    assert f"Answered {len(answered)} of 30 groups" in said and "Do not count" not in said
    truth = answered["species"].where(answered["rank"] == "class", "Gadidae")
    assert (answered["answer"] == truth).mean() >= 0.85
    assert "Gadidae" in set(answered["answer"])
    counts = pd.read_csv("counts.csv", index_col="class")
    assert counts["count"].sum() == 30
    assert (counts["low"] <= written["species"].value_counts()[counts.index]).all()
    assert (counts["high"] >= written["species"].value_counts()[counts.index]).all()


def test_a_group_has_the_mean_of_its_images_logits(model):
    images = model.predict("next", top_k=4)
    folders = model.predict("next", by="folder", top_k=4).set_index("folder")
    names = images.filter(like="class_").to_numpy()
    logits = np.log(np.take_along_axis(images.filter(like="probability_").to_numpy(), names.argsort(1), 1))
    means = pd.DataFrame(logits).groupby(images["path"].map(lambda path: str(Path(path).parent))).mean()
    expected = torch.tensor(means.loc[folders.index].to_numpy()).softmax(1).amax(1)
    np.testing.assert_allclose(folders["probability_1"], expected, atol=1e-4)


def test_a_group_called_na_is_one_group(model):
    pd.read_csv("odd.csv").assign(track="NA").to_csv("na.csv", index=False)
    assert model.predict("na.csv", by="track")["track"].tolist() == ["NA"]


def test_lpl_test_counts_what_predict_answers_and_takes_unseen_classes(model, lpl):
    flags = [
        "--data.test_root=odd.csv",
        "--min_accuracy=0.8",
        "--coverage=0.8",
        "--by=track",
        "--counts=odd_counts.csv",
    ]
    said = lpl("test", MODEL, *flags, "--unseen_classes=true")
    table = model.predict("odd.csv", min_accuracy=0.8, by="track", keep_columns=True)
    unseen = table["species"] == "new"
    found = commands.read("run/test/promises.json")
    assert found["groups"] == 11
    assert found["unseen_refused"]["value"] == pytest.approx(table["answer"][unseen].isna().mean())
    assert found["answered"]["value"] == pytest.approx(table["answer"][~unseen].notna().mean())
    assert set(table["doubt"][unseen]) == {"unfamiliar"}
    assert found["answers_right"]["held"] and "Unseen classes refused" in said and "suggest new classes" in said


def test_a_level_that_cannot_be_reached_is_said_and_the_one_offered_can(model):
    with pytest.warns(UserWarning, match="0.999 cannot be reached") as caught:
        assert model.predict("next", min_accuracy=0.999)["answer"].isna().all()
    offered = float(str(caught.pop(UserWarning).message).partition("Ask for ")[2].split()[0])
    assert model.predict("next", min_accuracy=offered)["answer"].notna().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_accuracy": 95}, "such as 0.9, not 95"),
        ({"taxonomy": "ranks.csv"}, "Add --min_accuracy"),
        ({"taxonomy": "stored", "min_accuracy": 0.9}, "gave no ranks"),
        ({"by": "trak"}, "no such column. It has 'image', 'species', 'track'"),
        ({"counts": "old.csv"}, "something other than counts"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(LPLError, match=message):
        model.predict("next.csv", **options)


def test_a_trained_network_is_calibrated_on_its_validation_images_and_an_older_one_can_get_them(lpl):
    lpl(*commands.fit(photos.folders()), "--data.val_fraction=0.4", "--trainer.max_epochs=1")
    path = "run/checkpoints/last.ckpt"
    expected = lpl_lightning.load(path).predict("d/test", coverage=0.6)
    checkpoint = torch.load(path, weights_only=True)
    checkpoint[HEADER]["held_out"] = None
    torch.save(checkpoint, path)
    with pytest.raises(LPLError, match="lpl fit --ckpt_path"):
        lpl_lightning.load(path).predict("d/test", coverage=0.6)
    lpl("fit", f"--ckpt_path={path}")
    pd.testing.assert_frame_equal(lpl_lightning.load(path).predict("d/test", coverage=0.6), expected)


def test_a_multi_label_answer_lists_the_sure_labels(lpl):
    lpl(*photos.fit("photos_multilabel", photos.multi_label()), "--config=method/bce")
    lpl("test", MODEL, "--min_accuracy=0.8")
    model = lpl_lightning.load("run")
    table = model.predict("d/test.csv", min_accuracy=0.8, keep_columns=True).dropna(subset="answer")
    right = [name in row.labels.split(";") for row in table.itertuples() for name in row.answer.split(";")]
    assert commands.read("run/test/promises.json")["labels_right"]["value"] == pytest.approx(np.mean(right))
    assert np.mean(right) >= 0.8
    with pytest.raises(LPLError, match="for single-label models"):
        model.predict("d/test.csv", coverage=0.9)
