"""Layouts of public data sets that invite a wrong reading."""

import json

import pytest

from lpl_lightning import LPLError
from lpl_lightning.data import ImageFolders, LabelTable
from lpl_lightning.readers import VOCFiles, read_data
from lpl_lightning.readers.reading import read_test_data
from tests.support import exports
from tests.support.exports import counts, images, table, write

NAMES = ["cat/1.jpg", "cat/2.jpg", "owl/3.jpg"]
FOLDERS = {"cat": 2, "owl": 1}


def test_held_out_labels_are_never_trained_on_in_place_of_the_training_folders():
    images("d/train/{}/images/1.jpg", ["cat", "owl"])
    images("d/val/images/val_{}.jpg", range(3))
    write("d/val/boxes.txt", "val_0.jpg\tcat\t0\t1\t44\t62\nval_1.jpg\tcat\t0\t1\t9\t60\nval_2.jpg\towl\t0\t1\t9\t7\n")
    with pytest.raises(LPLError, match="--data.reader ImageFolders --data.test_root d/val/boxes.txt"):
        read_data("d")
    catalog = read_data("d", ImageFolders())
    assert catalog.class_names == ["cat", "owl"] and list(catalog.splits) == ["train"]
    held_out = read_test_data("d/val/boxes.txt", ImageFolders(), "single_label")
    assert held_out.class_names == ["cat", "owl"] and held_out.splits["train"].labels.counts.tolist() == [2, 1]


def test_class_folders_beside_a_folder_of_split_lists():
    images("d/images/{}", NAMES)
    write("d/meta/train.txt", "cat/1\nowl/3\n")
    write("d/meta/test.txt", "cat/2\n")
    assert counts() == {"train": FOLDERS}
    assert "Took no splits from d/meta/test.txt, d/meta/train.txt" in read_data("d").notes[-2]


def test_split_folders_that_a_table_does_not_use_are_mentioned():
    images("d/{}", ["train/1.jpg", "test/2.jpg"])
    write("d/labels.csv", "image,label\ntrain/1.jpg,cat\ntest/2.jpg,owl\n")
    assert "Took no splits from the names of the images' folders" in read_data("d").notes[-2]


def test_a_folder_that_wraps_a_split_is_no_class():
    images("d/seg_train/seg_train/{}", NAMES)
    images("d/seg_test/images/{}", NAMES)
    assert counts() == {"train": FOLDERS, "test": FOLDERS}
    images("art/{}/1.jpg", ["train/photos", "train/drawings", "val/photos"])
    assert counts("art")["val"] == {"drawings": 0, "photos": 1}
    images("bare/images/{}.jpg")
    with pytest.raises(LPLError, match="not named like classes"):
        read_data("bare")


def test_labels_of_inner_folders_are_not_ignored():
    studies = [f"{part}/patient{number}/study1/" for number, part in enumerate(["hand", "elbow"] * 2)]
    images("d/{}image1.png", studies)
    write("d/studies.csv", "".join(f"{study},1\n" for study in studies))
    with pytest.raises(LPLError, match="studies.csv seems to label the images"):
        read_data("d")


def test_a_few_boxes_do_not_win_over_an_unread_list_of_all_images():
    exports.voc_files("d")
    images("d/images/q{}.jpg", range(6))
    write("d/list.txt", "".join(f"q{number} 1 2 1\n" for number in range(6)))
    with pytest.raises(LPLError, match="(?s)list.txt seems to label.*--data.reader VOCFiles"):
        read_data("d")
    assert read_data("d", VOCFiles()).class_names == ["bolt", "nut"]


@pytest.mark.parametrize(
    ("name", "cell"), [("caption", "A dog and {} cats"), ("EncodedPixels", "1 2 {} 4"), ("target", "0.{}5")]
)
def test_captions_masks_and_measurements_are_classes_only_on_request(name, cell):
    table(f"image,{name}", [cell.format(number) for number in range(10)])
    with pytest.raises(LPLError, match=f"label_column {name}"):
        read_data("d")
    assert len(read_data("d", LabelTable(label_column=name, label_separator="none")).class_names) == 10


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("image,target", ['"[0, 1, 0]"', '"[1, 1, 0]"'], "rows of 0 and 1"),
        ("image,labels", ["0 1 0", "1 1 0"], "rows of 0 and 1"),
        ("image,LabelName,Confidence", ["cat,1", "owl,0"], "labels are absent"),
        ("image,diagnostic,a,b,c,d,e,f", ["NEV,1,0,1,0,1,0", "BCC,0,1,0,1,0,1"], "label_column diagnostic"),
        ("image,regions,region,animal", ["1,0,cat", "1,0,cat", "1,0,owl"], "label_column animal"),
    ],
)
def test_columns_that_only_look_like_labels(header, rows, message):
    table(header, rows)
    with pytest.raises(LPLError, match=message):
        read_data("d")


def test_a_column_of_any_name_holds_the_splits_if_it_says_nothing_else():
    table("image,label,Dataset_type", ["cat,TRAIN", "owl,TRAIN", "cat,TEST"])
    assert counts() == {"train": {"cat": 1, "owl": 1}, "test": {"cat": 1, "owl": 0}}
    table("image,label,vehicle", ["cat,train", "owl,bus", "cat,train"])
    assert counts() == {"train": FOLDERS}


@pytest.mark.parametrize("name", ["traps.json", "train.json"])
def test_camera_trap_sequences_are_groups(name):
    images("d/{}.jpg")
    document = {
        "images": [{"id": f"u{n}", "file_name": f"{n}.jpg", "seq_id": n // 2} for n in range(4)],
        "annotations": [{"image_id": f"u{n}", "category_id": n % 2} for n in range(4)],
        "categories": [{"id": 0, "name": "empty"}, {"id": 1, "name": "fox"}],
    }
    write(f"d/{name}", json.dumps(document))
    catalog = read_data("d")
    groups = catalog.splits["train"].groups
    assert catalog.task == "single_label" and groups[0] == groups[1] != groups[2] == groups[3]
    assert "'seq_id' as groups" in catalog.notes[0]
