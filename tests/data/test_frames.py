"""DataFrames are read as tables are, and images to predict on come in every usual form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelLongTailDataModule
from lpl_lightning.data import LabelTable, open_image
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.readers.reading import read_prediction_data
from tests.support import layouts

PATHS = [f"pictures/{number}.png" for number in (3, 0, 2, 1)]
PIXELS = np.random.RandomState(0).randint(256, size=(2, 6, 5, 3), dtype=np.uint8)


@pytest.fixture(autouse=True)
def pictures():
    for path in PATHS:
        layouts.image(path)


def content(data, name="train"):
    data.setup("fit")
    split = data.splits[name]
    return {split.name(n): [data.class_names[at] for at in split.labels.of(n)] for n in range(len(split))}


@pytest.mark.parametrize(
    "reshaped",
    [
        lambda frame: frame,
        lambda frame: frame.assign(image=frame.image.map(Path), label=frame.label.astype(float)),
        lambda frame: frame.astype({"label": "category", "image": "string"}),
        lambda frame: frame.astype({"label": "Int64"}).set_axis([9, 7, 7, 1]),
        lambda frame: frame.set_index("image"),
        lambda frame: frame.set_index("image").rename_axis(None),
        lambda frame: frame.set_index("image", drop=False),
        lambda frame: frame.set_axis([0, 1], axis=1),
    ],
)
def test_a_frame_reads_as_its_file_does(reshaped):
    frame = pd.DataFrame({"image": PATHS, "label": [1, 10, 2, 1]})
    frame.to_csv("labels.csv", index=False)
    assert content(LongTailDataModule(reshaped(frame))) == content(LongTailDataModule("labels.csv"))


def test_lists_are_several_labels_and_nan_is_none():
    frame = pd.DataFrame({"image": PATHS, "tags": [["a", "b c"], np.array(["a"]), np.nan, {"d"}]})
    assert list(content(MultiLabelLongTailDataModule(frame)).values()) == [["a", "b c"], ["a"], [], ["d"]]


def test_frames_for_each_split_share_the_training_classes():
    frame = pd.DataFrame({"image": PATHS, "label": ["b", "a", "b", "b"], "split": ["val", "test", "train", "train"]})
    data = LongTailDataModule(train_dataset=frame[:2], val_dataset=frame[2:3], test_root=frame[3:])
    assert content(data) == {PATHS[0]: ["b"], PATHS[1]: ["a"]}
    assert content(data, "val") == {PATHS[2]: ["b"]}
    assert content(data, "test") == {PATHS[3]: ["b"]}


def test_a_frame_searches_its_image_dir_but_not_the_working_directory():
    frame = pd.DataFrame({"image": ["0.png", "1.png"], "label": ["a", "b"]})
    assert len(content(LongTailDataModule(frame, reader=LabelTable(image_dir="pictures")))) == 2
    with pytest.raises(LPLError, match=r"DataFrame row 1: 0.png \(missing\)"):
        content(LongTailDataModule(frame))
    with pytest.raises(LPLError, match="no column that names image files among 'label'"):
        content(LongTailDataModule(frame[["label"]]))


def test_a_table_to_predict_on_keeps_its_order_and_columns():
    frame = pd.DataFrame({"site": [7, 8, 7, 9, 7], "file": [*PATHS, PATHS[0]]}, index=list("vwxyz"))
    frame.to_csv("new.csv", index=False)
    split = read_prediction_data(frame, LabelTable(image_column="other")).splits["predict"]
    assert split.store == [*PATHS, PATHS[0]]
    pd.testing.assert_frame_equal(split.take(np.array([1, 3])).table, frame.iloc[[1, 3]])
    assert read_prediction_data("new.csv").splits["predict"].table.site.tolist() == list("78797")


@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda paths: map(Path, paths)])
def test_paths_keep_their_order(form):
    assert read_prediction_data(form(PATHS)).splits["predict"].store == PATHS


@pytest.mark.parametrize(
    ("images", "expected"),
    [
        (PIXELS, PIXELS),
        (PIXELS[0], PIXELS[:1]),
        (list(PIXELS / 255), PIXELS),
        (Image.fromarray(PIXELS[0]), PIXELS[:1]),
        (torch.tensor(PIXELS).permute(0, 3, 1, 2), PIXELS),
        (torch.tensor(PIXELS[0]).permute(2, 0, 1) / 255, PIXELS[:1]),
        (PIXELS[..., 0], PIXELS[..., [0, 0, 0]]),
    ],
)
def test_images_in_memory_keep_their_pixels(images, expected):
    split = read_prediction_data(images).splits["predict"]
    np.testing.assert_array_equal([raw_image(split, n) for n in range(len(split))], expected)


def test_an_opened_photograph_is_turned_as_its_file_is():
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(PIXELS[0]).save("turned.jpg", exif=exif)
    with Image.open("turned.jpg") as image:
        split = read_prediction_data(image).splits["predict"]
    np.testing.assert_array_equal(raw_image(split, 0), open_image("turned.jpg"))


@pytest.mark.parametrize("images", [[], None, [PATHS[0], PIXELS[0]], PIXELS - 0.5e3, np.zeros(5), np.zeros((2, 0, 3))])
def test_what_is_no_image_is_refused(images):
    with pytest.raises(LPLError):
        read_prediction_data(images)
