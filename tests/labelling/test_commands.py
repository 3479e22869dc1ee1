import csv
from pathlib import Path

import numpy as np
import pytest

from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling import suggest
from lpl_lightning.labelling.session import Session
from tests.support import photos
from tests.support.commands import rows
from tests.support.hub_models import save_model

MODEL = ("--model.network.name=model", "--precision=float32")


@pytest.fixture
def truth():
    """An unlabelled folder, and each image's class."""
    save_model("model")
    random = np.random.RandomState(0)
    classes = {f"={number}.png": number % 3 for number in range(24)}
    for image, label in classes.items():
        photos.paint(Path("d", image), [label], random)
    return {f"./{image}": ["cat", "dog", "-ve"][label] for image, label in classes.items()}


def save(path, table):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, table[0])
        writer.writeheader()
        writer.writerows(table)


def test_from_no_labels_through_suggestions_and_fit_to_a_corrected_review(lpl, truth):
    Path("d/broken.png").write_text("no image")
    with pytest.warns(UserWarning, match="broken.png"):
        lpl("suggest", "d", "--count=12", "--output=d/next.csv", *MODEL)
    Path("d/broken.png").unlink()
    first = rows("d/next.csv")
    assert len(first) == 12 and not any(row["label"] or row["proposed"] for row in first)
    assert not Path("d/labels.csv").exists()

    save("d/next.csv", [row | {"label": truth[row["image"]]} for row in first])
    assert "--add" in lpl("suggest", "d", "--output=d/next.csv", *MODEL, fails=True)
    lpl("suggest", "d", "--add=d/next.csv", "--output=d/next.csv", *MODEL)
    second = rows("d/next.csv")
    assert {row["image"] for row in first + second} == set(truth) and len(second) == 12
    assert all(row["proposed"] == truth[row["image"]].replace("-ve", "'-ve") for row in second)

    assert "Image files: 12 of 24 are used" in lpl("inspect", "d")
    lpl(*photos.fit())
    review = rows("run/review.csv")
    assert len(review) == 12 and {row["label"] for row in review} == {"cat", "dog", "'-ve"}
    review[0]["label"] = "owl"
    save("run/review.csv", review)
    before = rows("d/labels.csv")
    lpl("suggest", "d", "--add=run/review.csv", *MODEL)
    changed = [row for row in rows("d/labels.csv") if row not in before]
    assert changed == [{"image": "./" + Path(review[0]["path"]).name, "label": "owl"}]


def test_python_gives_a_table_and_takes_tracks_from_the_labels(truth):
    save("mine.csv", [{"image": image, "track": at // 6} for at, image in enumerate(truth)])
    with pytest.warns(UserWarning, match="no column of class names"):
        table = suggest("d", count=4, labels="mine.csv", embedder=ImageEmbedder("model", precision="float32"))
    assert list(table) == ["image", "proposed", "reason"]
    assert sorted(list(truth).index(f"./{image}") // 6 for image in table["image"]) == [0, 1, 2, 3]


def test_images_of_the_test_split_are_never_suggested():
    for image in ("train/a.png", "train/b.png", "new/c.png", "test/d.png"):
        photos.paint(Path("d", image), [0], np.random.RandomState(0))
    Path("d/labels.csv").write_text("image,label,split\ntrain/b.png,,val\n")
    cards = Session("d", ImageEmbedder()).to_label(10)
    assert {card.image for card in cards} == {"train/a.png", "new/c.png"}


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["suggest", "nowhere"], "not a folder"),
        (["suggest", "empty"], "no images"),
        (["suggest", "d", "--count=0"], "count"),
        (["suggest", "d", "--labels=typo.csv"], "no table"),
        (["suggest", "d", "--output=d/labels.csv"], "would replace"),
        (["suggest", "d", "--output=notes.csv"], "would replace"),
        (["label", "d", "--labels=labels.xlsx"], "CSV"),
        (["label", "d", "--port=70000"], "--port"),
        (["label", "d", "--prot=1"], "--port"),
    ],
)
def test_bad_input_is_named(lpl, args, cause):
    Path("empty").mkdir()
    Path("notes.csv").write_text("day,weather\n")
    photos.paint("d/a.png", [0], np.random.RandomState(0))
    assert cause in lpl(*args, fails=True)
