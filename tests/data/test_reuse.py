"""The training data's reader options reach test_root and predict_root, as far as they fit."""

from pathlib import Path

import pytest

from lpl_lightning import LongTailDataModule, LPLError
from lpl_lightning.data import COCO, VOC, LabelTable, PathLists
from lpl_lightning.readers import read_data
from lpl_lightning.readers.reading import read_test_data
from tests.support import layouts

OPTIONS = {
    "image_column": "cliché",
    "label_column": "checked",
    "split_column": "fold",
    "image_dir": "pictures",
    "delimiter": "~",
    "encoding": "cp1252",
}
ALIKE = "id~cliché~label~checked~fold\n7~0~été~b~test\n8~1~b~été~test\n".encode("cp1252")


@pytest.fixture(autouse=True)
def training_data():
    for number in range(2):
        layouts.image(f"pictures/{number}.png")
    for folder in ("labels", "new"):
        Path(folder).mkdir()
    Path("labels/train.csv").write_bytes(ALIKE.replace(b"test", b"train"))


def content(stage, root):
    data = LongTailDataModule("labels/train.csv", reader=LabelTable(**OPTIONS), **{f"{stage}_root": root})
    data.setup(stage)
    split = data.splits[stage]
    assert vars(data.reader).items() >= OPTIONS.items()
    return {split.name(n): [data.class_names[at] for at in split.labels.of(n)] for n in range(len(split))}


def test_a_table_like_the_training_table():
    Path("new/more.csv").write_bytes(ALIKE)
    for root in ("new/more.csv", "new"):
        assert content("test", root) == {"pictures/0.png": ["b"], "pictures/1.png": ["été"]}
    assert list(content("predict", "new/more.csv")) == ["pictures/0.png", "pictures/1.png"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_ordinary_table_with_images_named_like_the_training_images(encoding):
    layouts.image("new/0.png")
    Path("new/more.csv").write_text("image,label\n0.png,été\n", encoding=encoding)
    assert content("test", "new/more.csv") == {"new/0.png": ["été"]}
    assert list(content("predict", "new/more.csv")) == ["new/0.png"]


def test_other_layouts_are_still_detected():
    layouts.image("new/b/0.png")
    Path("list.txt").write_text("new/b/0.png\n")
    assert content("test", "new") == {"new/b/0.png": ["b"]}
    for root in ("new", "new/b/0.png", "list.txt"):
        assert list(content("predict", root)) == ["new/b/0.png"]
    Path("list.txt").write_text("new/b/0.png 3\n")
    assert further("list.txt", LabelTable(label_column="checked")).layout == "path lists"


def further(root, reader):
    return read_test_data(root, reader, None)


def test_an_option_that_is_left_out_is_named():
    table = layouts.table("new", ["a", "b"])
    assert "without the reader's label_column" in further(table, LabelTable(label_column="typo")).notes[-1]
    assert "without" not in " ".join(further(table, LabelTable(label_column="Label", split_column="none")).notes)
    with pytest.raises(LPLError, match="does not exist"):
        further("missing.csv", LabelTable())


def test_path_lists_keep_their_image_folder_and_code_page():
    layouts.image("pictures/é.png")
    Path("new/test.txt").write_text("é.png 0\n", encoding="cp1252")
    (split,) = further("new/test.txt", PathLists(image_dir="pictures", encoding="cp1252")).splits.values()
    assert split.name(0) == "pictures/é.png"


@pytest.mark.parametrize(
    ("make", "reader"),
    [(layouts.voc, VOC(train_ids="gone.txt")), (layouts.coco, COCO(year=1999, train_ids="gone.txt"))],
)
def test_a_choice_of_training_images_is_not_applied(make, reader):
    make("other")
    assert {name: len(split) for name, split in further("other", reader).splits.items()} == {
        name: len(split) for name, split in read_data("other").splits.items()
    }
