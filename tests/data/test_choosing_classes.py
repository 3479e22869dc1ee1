"""Renaming classes, the level of folders that holds them, and the reader that a model remembers."""

import random
from pathlib import Path

import pytest

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelLongTailDataModule, load
from lpl_lightning.data import ImageFolders
from lpl_lightning.readers import read_data
from lpl_lightning.readers.reading import read_test_data
from tests.support import exports, layouts
from tests.support.commands import fit, read


@pytest.mark.parametrize("kind", [LongTailDataModule, MultiLabelLongTailDataModule])
@pytest.mark.parametrize("seed", range(5))
def test_renaming_gives_what_editing_the_labels_would(kind, seed):
    chance = random.Random(seed)
    multilabel = kind is MultiLabelLongTailDataModule
    labels = [[name] for name in "abcde"] + [chance.sample("abcde", 1 + multilabel) for _ in range(10)]
    renames = {name: chance.choice(["", "a", "new", name]) for name in "cde"}
    Path("names.csv").write_text("old;new\n" * (seed % 2) + "".join(f"{old};{new}\n" for old, new in renames.items()))
    data = kind(layouts.table("d", map(";".join, labels)), rename="names.csv")
    data.setup("fit")
    split = data.splits["train"]
    found = {split.name(n): sorted(data.class_names[at] for at in split.labels.of(n)) for n in range(len(split))}
    edited = {f"d/{n}.png": sorted({renames.get(name, name) for name in own} - {""}) for n, own in enumerate(labels)}
    assert found == {image: own for image, own in edited.items() if own or multilabel}


def test_a_model_keeps_its_names_and_is_tested_on_the_original_labels(lpl):
    splits = {"train": {"cat": 4, "kitten": 2, "dog": 4, "junk": 2}, "test": {"cat": 1, "Dog": 2, "junk": 1}}
    Path("names.csv").write_text("kitten,cat\nDog,dog\njunk,\nlynx,cat\n")
    printed = lpl("inspect", layouts.folders("d", splits), "--data.rename=names.csv")
    assert "3 whose class --data.rename drops" in printed and "'lynx', which the data does not have" in printed
    lpl(*fit(), "--data.rename=names.csv", "--trainer.max_epochs=1")
    Path("names.csv").unlink()
    assert load("run").module.data_info.class_counts == [6, 4]
    for flags, images in (([], 3), (["--data.test_root=d/train"], 10)):
        lpl("test", "--ckpt_path=run/checkpoints/last.ckpt", *flags)
        assert read("run/test/details.json")["test"]["images"] == images


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\na,c\n", "two new names"), ("a\n", "row 1 must have two"), ("a,\nb,\n", "every class"), ("", "is empty")],
)
def test_a_bad_table_of_names_is_refused(text, message):
    Path("names.csv").write_text(text)
    with pytest.raises(LPLError, match=message):
        LongTailDataModule(layouts.table("d", "ab"), rename="names.csv").setup("fit")


def test_stations_above_the_classes_become_groups():
    for station in ("north", "south"):
        exports.images(f"d/{station}/fox/{{}}.png")
        exports.images(f"d/{station}/hare/{{}}.png", range(2))
    with pytest.warns(UserWarning, match="names recur.*class_level 2"):
        read_data("d")
    catalog = read_data("d", ImageFolders(class_level=2))
    split = catalog.splits["train"]
    assert dict(zip(catalog.class_names, split.labels.counts, strict=True)) == {"fox": 8, "hare": 4}
    assert [catalog.group_names[group] for group in split.groups] == ["north"] * 6 + ["south"] * 6
    Path("one").mkdir()
    Path("d/north").rename("one/north")
    for root in ("one", "d/south"):  # a single station, with its folder or without
        assert read_test_data(root, ImageFolders(class_level=2), None).class_names == ["fox", "hare"]


def test_a_model_reads_the_columns_that_its_training_chose(lpl):
    lpl(*fit(layouts.table("d", ["fox", "hare"] * 3, "image,animal")), "--trainer.max_epochs=1")
    assert read("run/details.json")["data"]["reader"]["init_args"]["label_column"] == "animal"
    layouts.table("new", ["fox,good", "hare,blurred"], "image,animal,class")
    lpl("test", "--ckpt_path=run/checkpoints/last.ckpt", "--data.test_root=new")
    assert read("run/test/details.json")["test"]["classes"]["support"] == [1, 1]
