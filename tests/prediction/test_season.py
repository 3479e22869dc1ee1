"""A model's second year: counts by site, sorting, review, retraining, and old against new."""

import contextlib
import json
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.metrics import accuracy_score, balanced_accuracy_score

import lpl_lightning
from lpl_lightning.cli import main
from lpl_lightning.data import LongTailDataModule
from lpl_lightning.labelling.adding import add_labels
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.labelling.reviewing import Reviewer
from lpl_lightning.labelling.session import Session
from lpl_lightning.labelling.store import Change, LabelStore
from lpl_lightning.prediction.sorting import sort_into
from lpl_lightning.report.page import read_subject
from tests.support import commands, photos

COLOURS = {"cod": (200, 30, 30), "ling": (190, 45, 30), "eel": (30, 200, 30), "ray": (30, 30, 200), "new": (120,) * 3}
OLD = "--ckpt_path=run/checkpoints/last.ckpt"


def write_year(year, tracks_of):
    """Tracks of two frames. Cod and ling are hard to tell apart."""
    chance = np.random.default_rng(year)
    rows = []
    for species, tracks in tracks_of.items():
        for track in range(tracks):
            colour = COLOURS[species] + chance.normal(0, 8, 3)
            for frame in range(2):
                path = Path(str(year), f"t{len(rows) // 2}", f"{frame}.png")
                path.parent.mkdir(parents=True, exist_ok=True)
                Image.fromarray((colour + chance.normal(0, 6, (16, 16, 3))).clip(0, 255).astype(np.uint8)).save(path)
                rows.append(
                    [str(path), species, f"{year}-{path.parent.name}", ["=reef", "bay"][track % 2], 6 + track % 3]
                )
    table = pd.DataFrame(rows, columns=["image", "species", "track", "site", "month"])
    table.to_csv(f"truth{year}.csv", index=False)
    return table.assign(image=table["image"].str.removeprefix(f"{year}/"))


@pytest.fixture(scope="module")
def first_year(tmp_path_factory):
    folder = tmp_path_factory.mktemp("season")
    with contextlib.chdir(folder):
        write_year(2024, {"cod": 30, "ling": 20, "eel": 20, "ray": 9}).to_csv("2024/labels.csv", index=False)
        later = write_year(2025, {"cod": 12, "ling": 8, "eel": 10, "ray": 10, "new": 6})
        later.drop(columns="species").to_csv("2025/labels.csv", index=False)
        main([*photos.fit(root="2024"), "--config=method/la", "--model.tuning.cache=features"])
    return folder


@pytest.fixture
def truth(first_year, lpl):
    """The species of each track of the second year. The test gets its own copy of the files."""
    shutil.copytree(first_year, ".", dirs_exist_ok=True)
    return pd.read_csv("truth2025.csv").groupby("track", sort=False).first()


def counts(lpl, *flags):
    said = lpl("predict", OLD, "--data.root=2025/labels.csv", "--by=track", "--counts=counts.csv", *flags)
    return pd.read_csv("counts.csv"), said


def test_each_site_and_month_is_counted_as_if_it_were_alone(lpl, truth):
    table, _ = counts(lpl, "--counts_by=site,month")
    assert list(table) == ["site", "month", "class", "count", "low", "high"] and set(table["site"]) == {"'=reef", "bay"}
    assert sorted(table.groupby(["site", "month"])["count"].sum()) == sorted(truth.groupby(["site", "month"]).size())
    frames = pd.read_csv("truth2025.csv").query("site == 'bay' and month == 7").drop(columns="species")
    lpl_lightning.load("run").predict(frames, by="track", counts="alone.csv")
    part = table.query("site == 'bay' and month == 7").iloc[:, 2:].reset_index(drop=True)
    pd.testing.assert_frame_equal(part, pd.read_csv("alone.csv"))
    assert "--counts " in lpl("predict", OLD, "--data.root=2025", "--counts_by=site", fails=True)
    assert "no such column" in lpl(
        "predict", OLD, "--data.root=2025/labels.csv", "--counts=c.csv", "--counts_by=x", fails=True
    )


def test_groups_of_several_classes_are_warned_of_and_tracks_are_not(truth, recwarn):
    model = lpl_lightning.load("run")
    model.predict("2025/labels.csv", by="track")
    assert not [each for each in recwarn if "--counts_by" in str(each.message)]
    with pytest.warns(UserWarning, match="clearly hold several.*--counts_by site"):
        model.predict("2025/labels.csv", by="site")


@pytest.mark.parametrize("by", [["--by=track"], ["--by=folder"], []])
def test_labels_added_to_the_predictions_are_taken_over_and_counted_as_known(lpl, truth, by):
    before, _ = counts(lpl)
    lpl("predict", OLD, "--data.root=2025/labels.csv", "--output=checked.csv", "--min_accuracy=0.8", *by)
    table = pd.read_csv("checked.csv")
    species = truth["species"].repeat(1 if by else 2).to_numpy()
    table["label"] = np.where(
        np.isin(species, ["cod", "new"]) & (np.arange(len(table)) % (1 if by else 2) == 0), species, ""
    )
    table.to_csv("checked.csv", index=False, sep=";")
    lpl("suggest", "2025", OLD, "--by=track", "--add=checked.csv")
    labels = pd.read_csv("2025/labels.csv")
    assert (
        labels["label"].fillna("").tolist()
        == truth["species"].where(truth["species"].isin(["cod", "new"]), "").repeat(2).tolist()
    )

    after, said = counts(lpl)
    assert "18 of the 46 groups have a label" in said and "The model lacks new" in said
    after, before = after.set_index("class"), before.set_index("class")
    assert after.loc["new", ["count", "low"]].tolist() == [6, 6] and after["count"].sum() == 46
    assert after.loc["cod", "low"] == 12 and (after.eval("high - low")["cod"] < before.eval("high - low")["cod"])
    assert "have a label" in lpl("predict", OLD, "--data.root=2025", "--counts=by_image.csv")


@pytest.mark.parametrize(
    ("text", "by"),
    [
        ("track,label,images,class_1\n2025-t0,ray,2,cod\n", None),
        ("label,track,images,class_1\nray,2025-t0,2,cod\n", None),
        ("Checked in May\n\nTRACK;IMAGES;CLASS_1;LABEL\n2025-t0;2;cod;ray\n2025-t1;2;cod\n", None),
        ("class_1,images,label,track\ncod,2,ray,2025-t0\ncod,2,ray,2025-t0\n", "track"),
    ],
)
def test_a_label_goes_to_its_track_wherever_a_spreadsheet_has_put_the_columns(truth, text, by):
    Path("checked.csv").write_text(text)
    changes = add_labels(LabelStore(ImageFolder("2025")), Path("checked.csv"), by)
    assert [(change.image, change.after) for change in changes] == [("t0/0.png", ("ray",)), ("t0/1.png", ("ray",))]


def test_two_labels_for_a_track_and_a_label_for_no_image_are_named(truth):
    store, path = LabelStore(ImageFolder("2025")), Path("checked.csv")
    path.write_text("track,images,class_1,label\n2025-t0,2,cod,ray\n2025-t0,2,cod,eel\n")
    with pytest.raises(lpl_lightning.LPLError, match="2025-t0.* more than one label"):
        add_labels(store, path)
    path.write_text("image,label\nt0/0.png,ray\ngone.png,eel\n")
    with pytest.raises(lpl_lightning.LPLError, match=r"no image gone\.png"):
        add_labels(store, path)


def test_predictions_without_a_column_label_are_refused(lpl, truth):
    for by in (["--by=track"], []):
        lpl("predict", OLD, "--data.root=2025/labels.csv", "--output=plain.csv", *by)
        assert "named label" in lpl("suggest", "2025", OLD, "--add=plain.csv", fails=True)


def test_images_are_sorted_under_their_answers_and_stay_where_they_are(lpl, truth):
    flags = ["predict", OLD, "--data.root=2025/labels.csv", "--by=track", "--min_accuracy=0.9"]
    lpl(*flags, "--sort_into=sorted")
    answers = pd.read_csv("predictions.csv")["answer"].fillna("not sure").repeat(2)
    expected = {
        Path(path).read_bytes(): name for path, name in zip(pd.read_csv("truth2025.csv")["image"], answers, strict=True)
    }
    assert {path.read_bytes(): path.parent.name for path in Path("sorted").glob("*/*")} == expected
    with pytest.warns(UserWarning, match="not empty"):
        lpl(*flags, "--sort_into=sorted")
    assert len(list(Path("sorted").glob("*/*"))) == 92 and "not sure" in set(answers)
    assert "inside" in lpl("predict", OLD, "--data.root=2025", "--sort_into=2025/sorted", fails=True)


@pytest.mark.parametrize("can_link", [True, False])
def test_no_name_leads_out_of_the_folder_or_into_anothers_and_no_file_is_replaced(monkeypatch, can_link):
    def refuse(*_):
        raise OSError("another disk")

    if not can_link:
        monkeypatch.setattr(os, "link", refuse)
    names = ["..", "../out", "/tmp/x", "a\\b", "a/b", "a_b", "Cat", "cat", "not sure", "CON", ".hidden", "x" * 300]
    Path("a.png").write_text("image")
    Path("in/sorted/a_b").mkdir(parents=True)
    Path("in/sorted/a_b/a.png").write_text("mine")
    sort_into("in/sorted", ["a.png"] * 13, [[name] for name in names] + [[]])
    folders = [path.name.casefold() for path in Path("in/sorted").iterdir()]
    assert len(set(folders)) == 13 and not any(name.startswith(".") or name == "con" for name in folders)
    assert sorted(path.read_text() for path in Path("in/sorted").glob("*/*")) == ["image"] * 13 + ["mine"]
    assert os.listdir("in") == ["sorted"] and Path("a.png").read_text() == "image"


def test_a_review_proposes_the_models_answers_by_track_with_the_doubtful_first(truth):
    session = Session("2025", Reviewer("run/checkpoints/last.ckpt"), by="track")
    session.embed()
    cards = session.to_label(60)
    tracks = [f"2025-{card.image.partition('/')[0]}" for card in cards]
    table = lpl_lightning.load("run").predict("2025/labels.csv", by="track", min_accuracy=0.8).set_index("track")
    table = table.loc[tracks]
    assert len(cards) == 46 and [card.proposed for card in cards] == [(name,) for name in table["class_1"]]
    unfamiliar = (table["doubt"] == "unfamiliar").to_numpy()
    assert unfamiliar[: unfamiliar.sum()].all() and set(truth["species"][tracks[: unfamiliar.sum()]]) >= {"new"}
    assert (table["probability_1"][~unfamiliar].diff().dropna() > -1e-5).all()

    made, _ = session.save([Change(cards[0].image, None, ("new",))], [cards[1].image], proposed=False)
    assert {Path(image).parent for image, *_ in made} == {Path(cards[0].image).parent} and len(made) == 2
    assert len(session.store.skipped()) == 2 and len(session.to_label(60)) == 44
    session.store.undo()
    assert len(session.to_label(60)) == 46


def test_retraining_takes_the_printed_command_and_old_and_new_are_compared_on_shared_images(lpl, truth):
    session = Session("2025", Reviewer("run/checkpoints/last.ckpt"), by="track")
    species = {f"{track.removeprefix('2025-')}/0.png": name for track, name in truth["species"].items()}
    session.save([Change(image, None, (name,)) for image, name in species.items()], [], proposed=False)
    lpl(*shlex.split(session.next_command())[1:])
    data = commands.read("run-retrained/details.json")
    assert dict(zip(data["data"]["class_names"], data["data"]["class_counts"], strict=True)) == {
        "cod": 84,
        "eel": 60,
        "ling": 56,
        "ray": 38,
        "new": 12,
    }
    assert data["cv"]["groups"] == 125

    said = lpl("test", OLD, "--data.test_root=2025", "--unseen_classes=true", "--by=track")
    shares = commands.read("run/test/promises.json")
    assert (shares["top1"]["of"], shares["top1_with_unseen"]["of"]) == (40, 46) and "46 groups" not in said
    said = lpl("report", "run/test", "run-retrained")
    assert "on the 92 images that they share" in said and "12 of them" in said and "shared classes" in said
    old, new = (method["runs"][0]["scores"] for method in read_subject("run/test", "run-retrained").methods)
    frames = pd.read_csv("truth2025.csv")
    answers = lpl_lightning.load("run").predict(frames)["class_1"]
    known = frames["species"] != "new"
    assert old["test/top1"] == pytest.approx(accuracy_score(frames["species"], answers))
    assert old["test/balanced_top1"] == pytest.approx(balanced_accuracy_score(frames["species"], answers))
    assert old["test/balanced_top1_shared"] == pytest.approx(
        balanced_accuracy_score(frames["species"][known], answers[known])
    )
    assert new["test/balanced_top1"] > old["test/balanced_top1"] + 0.1
    with pytest.warns(UserWarning, match="trained on 92 of these 92"):
        lpl("test", "--ckpt_path=run-retrained/checkpoints/last.ckpt", "--data.test_root=2025")


def test_an_extra_root_may_have_another_layout_and_other_classes(truth):
    photos.folders("more", {"": {"eel": 2, "owl": 3}})
    data = LongTailDataModule("2024", extra_root=["more"])
    data.setup("fit")
    train = data.splits["train"]
    assert dict(zip(data.class_names, data.class_counts, strict=True)) == {
        "cod": 60,
        "eel": 42,
        "ling": 40,
        "ray": 18,
        "owl": 3,
    }
    assert len(set(train.groups)) == 79 + 5
    assert [data.class_names[train.labels.classes[at]] for at in range(158, 163)] == [
        Path(train.name(at)).parent.name for at in range(158, 163)
    ]


def test_the_report_and_inspect_describe_the_model_and_offer_a_level_that_predict_gives(lpl, truth):
    facts = json.loads(lpl("inspect", "run/checkpoints/last.ckpt", "--json"))
    assert facts["Software"] == [f"lpl_lightning {lpl_lightning.__version__} (format 4)"]
    assert facts["Input size"] == ["16 × 16 pixels"] and facts["Training data"] == [
        "158 images of 4 classes, with 18 to 60 each"
    ]
    assert "LogitAdjustment(strength=1.0)" in facts["Method"] and any("Menon" in paper for paper in facts["Cite"])
    (scores,) = facts["Scores"]
    assert f"balanced top-1 {100 * commands.read('run/metrics.json')['cv/balanced_top1']:.1f}%" in scores
    assert "only --json" in lpl("inspect", "run/checkpoints/last.ckpt", "--unchecked", fails=True)

    lpl("report", "run")
    page = Path("run/report.html").read_text("utf-8")
    offer = commands.read("run/details.json")["sure_answers"]
    assert scores in page and "Menon" in page and f"--min_accuracy {offer['level']}" in page
    known = pd.read_csv("truth2025.csv").query("species != 'new'")
    answered = lpl_lightning.load("run").predict(known, min_accuracy=offer["level"])["answer"].notna().mean()
    assert answered == pytest.approx(offer["answered"], abs=0.25)
