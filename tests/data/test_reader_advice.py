"""Every flag that a reader's message proposes is pasted into ``lpl inspect``, and must give the right result."""

import json
import re
import shlex
from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.data import LabelTable, PathLists
from lpl_lightning.readers import read_data
from lpl_lightning.readers.reading import read_prediction_data
from tests.support import exports
from tests.support.commands import fit
from tests.support.exports import images, table, write

FLAG = r"--data\.[\w.]+ (?:'[^']*'|\S+?(?=[.,]?(?:\s|$)))"
UNCERTAIN = ("Path,Age,Crack,Stain", ["40,1.0,", "51,-1.0,1.0", "62,0.0,-1.0", "73,1.0,0.0"])


def proposals(message):
    return [shlex.split(flags) for flags in re.findall(f"{FLAG}(?: {FLAG})*", message)]


def refusal(task=None):
    with pytest.raises(LPLError) as caught:
        read_data("d", task=task)
    assert len(str(caught.value).splitlines()) <= 2
    return str(caught.value)


@pytest.fixture
def follow(lpl):
    def run(flags, **blanks):
        flags = [blanks.get(flag, flag) for flag in flags]
        root = flags[1] if flags[0] == "--data.root" else "d"
        flags = flags[2:] if flags[0] == "--data.root" else flags
        found = json.loads(lpl("inspect", root, "--json", *flags))
        assert not found["bad_files"]
        return found["splits"]["train"]

    return run


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        (
            "image_id,severity,swelling,readable",
            ["0,0,1", "0,0,1", "1,0,1", "2,1,1", "3,0,1", "4,1,1"],
            [{"0": 2, "1": 1, "2": 1, "3": 1, "4": 1}],
        ),
        ("image,kind,is_blurry", ["Fox,1", "Fox,0", "Fox,0", "Fox,1", "Hare,0", "Hare,0"], [{"Fox": 4, "Hare": 2}]),
        ("image,my pet,a,b", ["p,1,1", "p,0,1", "q,0,0"], [{"p": 2, "q": 1}, {"a": 1, "b": 2}]),
        ("image,animal,blurry", ["fox,0", "hare,1"], [{"fox": 1, "hare": 1}]),
        ("image,grade,is_blurry", ["0,1", "0,0", "1,0"], [{"0": 2, "1": 1}]),
        ("image,stage,a", ["0,1", "1,0", "2,0"], [{"0": 1, "1": 1, "2": 1}]),
        ("image,pet,mood", ["p,u", "p,v", "q,u"], [{"p": 2, "q": 1}]),
        ("image,label", ["a", "b", '"a,b"'], [{"a": 1, "a,b": 1, "b": 1}, {"a": 2, "b": 2}]),
        ("image,label", ["a", "b", "a b"], [{"a": 1, "a b": 1, "b": 1}, {"a": 2, "b": 2}]),
        ("image,label,split", ["a,A", "b,B"], [{"a": 1, "b": 1}]),
    ],
)
def test_unclear_columns_and_cells(follow, header, rows, expected):
    table(header, rows)
    for flags, counts in zip(proposals(refusal()), expected, strict=False):
        assert follow(flags)["counts"] == counts
    assert len(proposals(refusal())) >= len(expected)


def test_numbers_with_spaces_are_not_one_class_each(follow):
    table("Id,Target", ["0", "0", "1", "2", "0 1", "2 0 1"])
    assert follow(proposals(refusal("single_label"))[1])["counts"] == {"0": 4, "1": 3, "2": 2}


def test_another_column_than_one_of_objects(follow):
    table("image,label,pet", ['"{""text"": 1}",x', '"{""text"": 2}",y'])
    assert follow(proposals(refusal())[0], NAME="pet")["counts"] == {"x": 1, "y": 1}


def test_what_minus_one_and_blank_mean(follow, lpl):
    table(*UNCERTAIN)
    (flags,) = proposals(refusal())
    assert follow(flags, unknown="no") == {"images": 4, "counts": {"Crack": 2, "Stain": 1}}
    assert follow(flags, unknown="yes") == {"images": 4, "counts": {"Crack": 3, "Stain": 2}}
    assert follow(flags) == {"images": 4, "counts": {"Crack": 2, "Stain": 1}, "unknown": {"Crack": 1, "Stain": 2}}
    shown = lpl("inspect", "d", *flags)
    assert "Unknown cells: 3 train" in shown
    assert follow(flags + proposals(shown.partition("Took blank")[2])[0])["unknown"] == {"Crack": 1, "Stain": 1}
    target = read_data("d", LabelTable(uncertain="unknown")).splits["train"].labels.target(True)
    assert target.tolist() == [[1, -1], [-1, 1], [0, -1], [1, 0]]


def test_the_options_reach_training_and_come_back_from_the_checkpoint(lpl):
    table(UNCERTAIN[0], UNCERTAIN[1] * 3)
    flags = [*proposals(refusal())[0], "--data.reader.blank", "no", "--data.reader.label_columns", "Crack,Stain"]
    lpl(*fit(recipe="quickstart_multilabel"), *flags, "--trainer.max_epochs=1")
    assert "mAP" in lpl("test", "--ckpt_path", "run/checkpoints/last.ckpt", "--data.test_root", "d")


@pytest.mark.parametrize("names", ["fox,hare", "[fox, hare]"])
def test_picking_the_label_columns(follow, names):
    table("image,fox,hare,is_night", ["1,0,0", "1,0,1", "1,0,0", "1,1,1", "0,1,0", "0,1,1"])
    (flags,) = proposals(" ".join(read_data("d").notes))
    assert follow(flags, **{"NAME,NAME": names})["counts"] == {"fox": 4, "hare": 3}


def test_turning_groups_off(follow, lpl):
    table("image,track,label", ["7,a", "7,b", "8,a"])
    shown = lpl("inspect", "d")
    assert "Groups of images: 2 train" in shown and "Read d as: label table (labels.csv)" in shown
    assert follow(proposals(shown)[0]) == {"images": 3, "counts": {"a": 2, "b": 1}}


def test_an_unclear_code_page(follow):
    table("image,label", ["čáp", "sova"], encoding="cp1250")
    message = refusal()
    assert "èáp' in cp1252" in message and "čáp' in cp1250" in message
    assert follow(proposals(message)[0], cp1252="cp1250")["counts"] == {"sova": 1, "čáp": 1}


def test_an_unclear_code_page_of_path_lists(follow):
    images("d/{}.png", ["èa", "b"])
    write("d/train.txt", "èa.png 0\nb.png 1\n".encode("cp1252"))
    assert follow(proposals(refusal())[0])["counts"] == {"0": 1, "1": 1}


@pytest.mark.parametrize("name", ["list", "list.txt", "list.lst"])
@pytest.mark.parametrize("reader", [LabelTable, PathLists])
def test_an_unclear_code_page_of_a_list_to_predict_on(name, reader):
    images("d/{}.png", ["čáp"])
    path = write(f"d/{name}", "čáp.png\n".encode("cp1250"))
    with pytest.raises(LPLError, match="LabelTable --data.reader.encoding"):
        read_prediction_data(path)
    catalog = read_prediction_data(path, reader(encoding="cp1250"))
    assert catalog.splits["predict"].store == ["d/čáp.png"]


def test_images_that_lie_elsewhere(follow):
    images("pictures/x{}.png", range(2))
    write("d/labels.csv", "code,label\nx0,a\nx1,b\n")
    by_column, by_folder = proposals(refusal())
    assert follow(by_folder, FOLDER="pictures")["counts"] == {"a": 1, "b": 1}
    assert follow(by_column + by_folder[2:], NAME="code", FOLDER="pictures")["counts"] == {"a": 1, "b": 1}


@pytest.mark.parametrize("kind", ["table", "lists", "coco", "inaturalist"])
def test_every_image_in_two_folders(follow, kind):
    images("d/images_large/p{}.jpg", range(2))
    images("d/images_small/p{}.jpg", range(2))
    if kind == "table":
        write("d/labels.csv", "image,label\np0,0\np1,1\n")
    elif kind == "lists":
        write("d/train.txt", "p0.jpg 0\np1.jpg 1\n")
    else:
        exports.coco_json("d/all.json" if kind == "coco" else "d/train2018.json", [["nut"], ["bolt"]])
    assert list(follow(proposals(refusal())[0], FOLDER="d/images_large")["counts"].values()) == [1, 1]


@pytest.mark.parametrize("folder", ["d", "d/my tables"])
def test_two_tables(follow, folder):
    images("d/images/p{}.png")
    write(f"{folder}/first.csv", "image,label\np0,a\np1,b\n")
    write(f"{folder}/second.csv", "image,label\np0,c\np1,d\n")
    assert [list(follow(flags)["counts"]) for flags in proposals(refusal())] == [["a", "b"], ["c", "d"]]


def test_two_sheets(follow):
    images("d/p{}.png")
    exports.workbook("d/b.xlsx", Ann=[["image", "label"], ["p0", "a"]], Bob=[["image", "label"], ["p0", "b"]])
    assert [list(follow(flags)["counts"]) for flags in proposals(refusal())] == [["a"], ["b"]]


def test_two_coco_files(follow):
    images("d/p{}.jpg")
    exports.coco_json("d/ann.json")
    exports.coco_json("d/bob.json", [["nut", "bolt"]])
    assert [follow(flags)["images"] for flags in proposals(refusal())] == [4, 1]


def test_two_formats_that_disagree(follow):
    exports.yolo_with_class_list("d")
    write("d/labels.csv", "image,label\np0,a\np1,b\np2,a\np3,b\n")
    assert [follow(flags)["counts"] for flags in proposals(refusal())] == [{"a": 2, "b": 2}, {"nut": 3, "bolt": 2}]


def test_label_files_inside_class_folders(follow):
    exports.voc_files("d", "new", "new")
    exports.voc_files("d", "rusty", "rusty")
    assert [follow(flags)["counts"] for flags in proposals(refusal())] == [
        {"nut": 6, "bolt": 4},
        {"new": 4, "rusty": 4},
    ]


@pytest.mark.parametrize(
    ("classes", "name", "text"),
    [
        (["cat", "owl"], "sizes.csv", "file,width,height\ncat1.png,4,4\ncat2.png,4,4\nowl1.png,4,4\n"),
        (["cat", "owl"], "boxes.txt", "cat1.png 1 2\ncat2.png 1 2\nowl1.png 1 2\n"),
        (["images", "masks"], "notes.txt", ""),
    ],
)
def test_class_folders_after_all(follow, classes, name, text):
    for folder in classes:
        images(f"d/{folder}/{folder}{{}}.png", [1, 2])
    Path("d", name).write_text(text)
    assert follow(proposals(refusal())[-1])["counts"] == dict.fromkeys(classes, 2)


def test_a_table_of_circumstances_beside_class_folders(follow):
    images("d/{}.png", ["cat/a1", "cat/a2", "owl/a3"])
    write("d/sites.csv", "image,site\na1,wood\na2,barn\na3,barn\n")
    found = [follow(flags)["counts"] for flags in proposals(refusal())]
    assert found == [{"barn": 2, "wood": 1}, {"cat": 2, "owl": 1}]


def test_inspect_shows_warnings(lpl):
    table("image,label", ["Fox", "fox"])
    assert "Warning: d has classes that differ only in case" in lpl("inspect", "d")


def test_inspect_names_the_nearest_flag(lpl):
    assert "Did you mean --json?" in lpl("inspect", "d", "--jsn", fails=True)
