"""Labelled data as public projects and labelling tools leave it."""

import json
import zipfile
from functools import partial
from pathlib import Path

import pytest

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelLongTailDataModule
from lpl_lightning.data import LabelTable, limits
from lpl_lightning.readers import read_data
from tests.support import exports, layouts
from tests.support.exports import counts, images, table, write

PARTS = {"nut": 3, "bolt": 2}
ANIMALS = {"fox": 3, "hare": 1}


@pytest.mark.parametrize(
    ("make", "task", "expected"),
    [
        (exports.kaggle, "single", {"train": {"0": 3, "1": 2, "2": 1}}),
        (exports.workbook_beside_folders, "single", {"train": {"fox": 2, "hare": 1}, "test": {"fox": 2, "hare": 1}}),
        (exports.yolo, "multi", {"train": PARTS, "val": PARTS}),
        (exports.yolo_with_class_list, "multi", {"train": PARTS}),
        (exports.voc_files, "multi", {"train": PARTS}),
        (partial(exports.voc_files, image_folder="valid", label_folder="valid"), "multi", {"val": PARTS}),
        (partial(exports.voc_files, image_folder="JPEGImages", label_folder="Annotations"), "multi", {"train": PARTS}),
        (exports.cub, "single", {"train": {"001.Wren": 2, "002.Tit": 1}, "test": {"001.Wren": 1, "002.Tit": 1}}),
        (exports.celeba, "multi", {"train": {"Round": 3, "Shiny": 2}}),
        (exports.roboflow_classes, "single", {"train": ANIMALS, "val": ANIMALS, "test": ANIMALS}),
        (partial(exports.hugging_face, suffix="csv"), "single", {"train": ANIMALS, "test": ANIMALS}),
        (partial(exports.hugging_face, suffix="jsonl"), "single", {"train": ANIMALS, "test": ANIMALS}),
        (exports.roboflow_coco, "multi", {"train": {"nut": 5, "bolt": 3}, "val": {"nut": 5, "bolt": 3}}),
        (exports.label_studio, "multi", {"train": {"Fox": 3, "Hare": 1}}),
    ],
)
@pytest.mark.parametrize("folder", ["d", "d/unpacked"])
def test_layouts(make, task, expected, folder, monkeypatch):
    make(folder)
    assert counts() == expected
    catalog = read_data("d")
    assert catalog.task == f"{task}_label" and catalog.notes[-1].startswith(f"Read d as: {catalog.layout}")
    monkeypatch.chdir(folder)
    assert counts(".") == expected


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("Id,Target", ["0", "0", "1", "2", "0 1", "2 0 1"], {"0": 4, "1": 3, "2": 2}),
        ("image,label", ["Fox", "Fox", "Hare", *['"{""choices"": [""Fox"", ""Hare""]}"'] * 3], {"Fox": 5, "Hare": 4}),
        ("image,label", ['"[{""x"": 1, ""rectanglelabels"": [""a, b""]}]"'], {"a, b": 1}),
        ("image,annotation_id,annotator,animal,id,lead_time", ["7,1,a,1,2.5", "8,1,b,2,3.5"], {"a": 1, "b": 1}),
        ("image_id,Round,Shiny", ["1,-1", "+1,1", "-1,1", "1,-1"], {"Round": 3, "Shiny": 2}),
        ("image,dx,dx_type,age,dataset", ["nv,histo,5,p", "mel,histo,6,p", "nv,follow_up,7,q"], {"mel": 1, "nv": 2}),
        ("image,a,b,site,notes", ["1,0,p,", "1,1,p,", "0,1,q,"], {"a": 2, "b": 2}),
        ("image,track,train", ["1,0", "1,1", "0,1"], {"track": 2, "train": 2}),
        ("image,group", ["a", "b", "a"], {"a": 2, "b": 1}),
        ("image,patient_id,cancer", ["p,0", "q,1", "q,0"], {"0": 2, "1": 1}),
        ("image,label", ["Red\u00a0fox", "Red fox\u00a0", "Mo\u0308we", "Möwe"], {"Möwe": 2, "Red fox": 2}),
    ],
)
def test_cells_and_columns(header, rows, expected):
    table(header, rows)
    assert counts() == {"train": expected}


def test_names_that_differ_in_case_stay_apart_with_a_warning():
    table("image,label", ["Red fox", "Red fox", "red fox"])
    with pytest.warns(UserWarning, match="'Red fox' and 'red fox'"):
        assert counts() == {"train": {"Red fox": 2, "red fox": 1}}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Möwe", "Häher"]),
        ("cp1252", ["Mésange à tête noire", "Grèbe"]),
        ("cp1251", ["Серая ворона", "Большая синица"]),
        ("cp1250", ["żuraw", "łabędź"]),
    ],
)
def test_a_clear_code_page_is_taken_and_named(encoding, names):
    table("image,label", [names[0], *names], encoding=encoding)
    assert counts() == {"train": {names[0]: 2, names[1]: 1}}
    assert encoding in read_data("d").notes[0]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Möwe Größe Grèbe pingüino araña blåmeis grønnfink São Cooper’s ÉTÉ"),
        ("cp1250", "čáp sýkora żółw gęś ökörszem veréb vrabie_mică"),
        ("cp1251", "кошка Собака ёж їжак ЛИСА"),
        ("cp1253", "γάτα Σκύλος αλεπού"),
        ("cp1254", "kuş ayı ağaç köpek"),
        ("cp1255", "חתול כלב"),
        ("cp1256", "قطة كلب"),
        ("cp1257", "šuo katė žąsis"),
        ("cp874", "แมว สุนัข"),
        ("cp932", "猫 すずめ カラス"),
        ("gbk", "狗 麻雀 乌鸦"),
        ("cp949", "고양이 참새"),
        ("cp950", "貓 麻雀 烏鴉"),
        ("mac_roman", "Möwe Häher Grèbe"),
        ("cp850", "Möwe Häher Grèbe"),
    ],
)
def test_a_code_page_is_never_taken_wrongly(encoding, words):
    for names in [words.split(), *([word] for word in words.split())]:
        table("image,label", names, encoding=encoding)
        try:
            assert set(read_data("d/labels.csv").class_names) == set(names)
        except LPLError as error:
            assert f" in {encoding}" in str(error) or any(repr(name) in str(error) for name in names)


def test_damaged_utf8_is_not_taken_for_a_code_page():
    path = table("image,label", ["Möwe", "Häher", "x"])
    path.write_bytes(path.read_bytes().replace(b"x", b"B\xe4r"))
    with pytest.raises(LPLError, match="line 4 is not utf-8"):
        read_data("d")


def patients():
    return table("image,Patient ID,label", [f"P{n // 4},{'ab'[n // 4 % 2]}" for n in range(40)])


def test_patients_are_held_out_whole():
    data = LongTailDataModule(patients(), val_fraction=0.2)
    data.setup("fit")
    train, val = (
        {int(Path(s.name(n)).stem[1:]) // 4 for n in range(len(s))} for s in map(data.splits.get, ["train", "val"])
    )
    assert len(train) == 8 and len(val) == 2 and train.isdisjoint(val)
    assert "'Patient ID' as groups" in " ".join(read_data("d").notes)


def test_any_column_can_hold_the_groups():
    table("image,site,label", ["x,a", "x,b", "y,a", ",a", ",b"])
    assert read_data("d").splits["train"].groups is None
    groups = read_data("d", LabelTable(group_column="site")).splits["train"].groups
    assert groups[0] == groups[1] and len(set(groups)) == 4


def test_images_without_a_label_are_drawn():
    table("image,labels", ["fox", "fox", "fox;hare", "hare", "fox", "", "", ""])
    data = MultiLabelLongTailDataModule("d", batch_size=4)
    data.setup("fit")
    assert any((target.sum(1) == 0).any() for _, target in data.train_dataloader())


def test_yolo_splits_from_lists_backgrounds_and_mistakes():
    images("d/images/p{}.jpg", range(6))
    exports.yolo_labels("d/labels/p{}.txt")
    write("d/labels/p5.txt", "7 0.5 0.5 0.1 0.1\n")
    write("d/held.txt", "./images/p3.jpg\n")
    write("d/parts.yaml", "path: /elsewhere\ntrain: /elsewhere/images\nval: [held.txt]\nnames:\n  0: no\n  1: 007\n")
    for root in ("d", "d/parts.yaml"):
        catalog = read_data(root)
        assert catalog.class_names == ["no", "007"]
        assert {name: split.labels.sizes.tolist() for name, split in catalog.splits.items()} == {
            "train": [1, 1, 2, 0],
            "val": [1],
        }
        assert len(catalog.problems) == 1 and "p5.txt row 1: class 7" in catalog.problems[0]


@pytest.mark.parametrize("root", ["d", "d/annotations/result.json"])
def test_coco_of_any_name_and_image_folder(root):
    images("d/pictures/2024/p{}.jpg")
    exports.coco_json("d/annotations/result.json")
    assert counts(root) == {"train": PARTS}


def test_an_inaturalist_test_file_needs_no_categories():
    write(layouts.inaturalist("d") / "test2018.json", json.dumps({"images": [{"id": 1, "file_name": "x.jpg"}]}))
    assert list(counts()) == ["train", "val"]


@pytest.mark.parametrize(
    "content", [{"p0.png": "a", "p1.png": ["a", "b"]}, [{"f": "p0", "tags": ["a"]}, {"f": "p1", "tags": ["a", "b"]}]]
)
def test_json_that_is_a_table(content):
    images("d/p{}.png")
    write("d/labels.json", json.dumps(content))
    assert counts() == {"train": {"a": 2, "b": 1}}


def test_a_workbook_with_a_title_numbers_and_a_sheet_for_each_split():
    images("d/{}.png")
    train = [["My photos"], [], [None, "Nr", "Art"], [None, 0, 1.0], [None, 1, 1], [None, 2, "007"]]
    exports.workbook("d/b.xlsx", Help=[["Fill in", "both sheets"]], Train=train, Test=[["Nr", "Art"], [3, "007"]])
    assert counts() == {"train": {"1": 2, "007": 1}, "test": {"1": 0, "007": 1}}


def rewrite_sheet(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"] = change(members["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    exports.workbook_beside_folders("d")
    rewrite_sheet("d/labels.xlsx", lambda xml: xml + b" " * 200_000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 100_000)
    with pytest.raises(LPLError, match="labels.xlsx unpacks to .* over the limit"):
        read_data("d")


def test_xml_entities_are_not_expanded():
    declaration = '<!DOCTYPE a [<!ENTITY e "nut">]>'
    exports.workbook_beside_folders("book")
    rewrite_sheet("book/labels.xlsx", lambda xml: declaration.encode() + xml[xml.index(b"<worksheet") :])
    with pytest.raises(LPLError, match="EntitiesForbidden"):
        read_data("book")
    exports.voc_files("d")
    for encoding in ("utf-8", "utf-16"):
        xml = f"{declaration}<annotation><object><name>&e;</name></object></annotation>"
        write("d/annotations/p0.xml", xml.encode(encoding))
        assert "entities are not accepted" in read_data("d").problems[0]


@pytest.mark.parametrize("limit", ["MAX_CLASSES", "MAX_ROWS", "MAX_FILE_BYTES"])
@pytest.mark.parametrize(
    "make",
    [
        *(exports.workbook_beside_folders, exports.yolo, exports.voc_files, exports.cub, exports.roboflow_coco),
        *(exports.label_studio, exports.celeba, partial(exports.hugging_face, suffix="jsonl")),
    ],
)
def test_every_format_has_the_limits(make, limit, monkeypatch):
    make("d")
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(LPLError, match="limit"):
        read_data("d")
