"""Label files are never ignored for a guess, and stray files never spoil good class folders."""

import ast
import os
from collections import Counter
from pathlib import Path

import pytest

import lpl_lightning
from lpl_lightning import LPLError
from lpl_lightning.readers import read_data
from tests.support import exports
from tests.support.exports import counts, images, write

FOLDERS = {"train": {"cat": 3, "owl": 2}}
NAMES = ["cat/1.jpg", "cat/2.jpg", "cat/3.jpg", "owl/4.jpg", "owl/5.jpg"]


def lines(pattern):
    return "".join(pattern.format(name, name[:3]) + "\n" for name in NAMES)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("classes.csv", "id,name\n1,cat\n2,owl\n"),
        ("classes.csv", "id,name,description\n1,cat,purrs\n2,owl,hoots\n"),
        ("classes.csv", "class,example\ncat,cat/1.jpg\nowl,owl/4.jpg\n"),
        ("classes.txt", "cat\nowl\n"),
        ("LICENSE.txt", lines("{} CC-BY")),
        ("files.txt", lines("{}")),
        ("predictions.csv", "path,class_1,probability_1\n" + lines("{},owl,0.9")),
        ("meta/hard.csv", "image,label\ncat/1.jpg,cat\nowl/4.jpg,owl\n"),
        ("history.csv", "epoch,loss\n1,0.5\n2,0.4\n3,0.3\n4,0.2\n"),
        ("classes.csv", "id,class\n1,Felis\n2,Strix\n"),
        ("train_log.json", '{"loss": [1, 2]}'),
        ("cat/1.txt", "A cat on a mat."),
    ],
)
def test_other_files_beside_class_folders(name, text):
    images("d/{}", NAMES)
    write(f"d/{name}", text)
    assert counts() == FOLDERS


def test_a_table_in_each_class_folder_that_repeats_it():
    images("d/{}", NAMES)
    write("d/cat/truth.csv", "Filename;Width;ClassId\n1.jpg;4;0\n2.jpg;4;0\n3.jpg;4;0\n")
    write("d/owl/truth.csv", "Filename;Width;ClassId\n4.jpg;4;1\n5.jpg;4;1\n")
    assert counts() == FOLDERS


def test_a_table_wins_over_the_folders():
    images("d/{}", NAMES)
    write("d/labels.csv", "image,label\n1,day\n2,night\n4,day\n")
    write("d/boxes.dat", lines("{} 1 2 3 4"))
    assert counts() == {"train": {"day": 2, "night": 1}}
    with pytest.warns(UserWarning, match="d/boxes.dat also name"):
        assert str(read_data("d").accounts[-1]).startswith("Image files: 3 of 5 are used.")


@pytest.mark.parametrize(
    ("name", "text"),
    [("list.txt", lines("{} 1 2 1")), ("gt.xml", lines('<image name="{}" tag="x"/>')), ("labels.xls", lines("\1\0{}"))],
)
def test_a_label_file_that_cannot_be_read_is_named(name, text):
    images("d/images/{}", NAMES)
    write(f"d/{name}", text)
    with pytest.raises(LPLError, match=f"{name} seems to label the images"):
        read_data("d")


@pytest.mark.parametrize("damage", ["", "// saved by hand\n{}"])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (exports.roboflow_coco, "train/_annotations.coco.json"),
        (exports.roboflow_classes, "train/_classes.csv"),
        (lambda root: exports.hugging_face(root, "jsonl"), "train/metadata.jsonl"),
    ],
)
def test_another_split_never_stands_in_for_a_damaged_training_file(make, name, damage):
    make("d")
    write(f"d/{name}", damage)
    with pytest.raises(LPLError, match=name):
        read_data("d")


def test_patients_and_spreadsheet_errors_are_no_classes():
    exports.table("image,label", ["a", "#N/A"])
    assert "1 without a label (such as d/labels.csv row 3)" in str(read_data("d").accounts[0])
    exports.table("image,patient_id", ["P1", "P2"])
    with pytest.raises(LPLError, match="no clear label column"):
        read_data("d")


def test_split_folders_with_longer_names():
    images("d/Training Images/{}", NAMES)
    images("d/seg_test/{}", NAMES)
    assert counts() == FOLDERS | {"test": FOLDERS["train"]}
    images("bare/{}_images/1.jpg", ["train", "test"])
    with pytest.raises(LPLError, match="have no labels"):
        read_data("bare")


def test_two_exports_of_the_same_labels_need_no_choice():
    exports.yolo_with_class_list("d")
    exports.voc_files("d")
    assert counts() == {"train": {"nut": 3, "bolt": 2}}


def test_messages_name_the_file_and_not_its_folder():
    exports.table("image,a,b", ["1,0", "2,1", "1,1"])
    with pytest.raises(LPLError, match="d/labels.csv row 3"):
        read_data("d")


def test_each_folder_is_listed_once(monkeypatch):
    exports.kaggle("d")
    listed = Counter()
    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.update([str(path)]) or scandir(path))
    monkeypatch.setattr(Path, "glob", lambda *_: iter([]))
    read_data("d")
    assert listed == {"d": 1, "d/train_images": 1, "d/test_images": 1}


def test_the_readers_do_not_depend_on_lightning():
    package = Path(lpl_lightning.__file__).parent
    waiting = list((package / "data" / "readers").rglob("*.py"))
    seen = set(waiting)
    while waiting:
        path = waiting.pop()
        for node in ast.parse(path.read_text("utf-8")).body:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) else []
            assert not any(module.startswith("lightning") for module in modules), path
            files = {package.parent / f"{module.replace('.', '/')}.py" for module in modules}
            waiting += [file for file in files - seen if file.is_file()]
            seen |= files
