import unicodedata
from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.data import LabelTable, limits
from lpl_lightning.readers import read_data
from tests.support import layouts

CLEAN = "image,label\nmy pics/é 1.png,007\nmy pics/b.png,NA\nmy pics/c.png,Größe\n"


def content(root, reader=None, task=None):
    catalog = read_data(root, reader, task)
    assert not catalog.problems
    return {
        name: {
            Path(split.name(n)).name: sorted(catalog.class_names[at] for at in split.labels.of(n))
            for n in range(len(split))
            if Path(split.name(n)).is_file()
        }
        for name, split in catalog.splits.items()
    }


@pytest.fixture
def pictures():
    for name in ("é 1", "b", "c"):
        layouts.image(f"d/my pics/{name}.png")
    return {"train": {"é 1.png": ["007"], "b.png": ["NA"], "c.png": ["Größe"]}}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(*pair).encode() for pair in ((",", ";"), (",", "\t"), (",", " , "), ("/", "\\"), (".png", ""))),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", "\n,\n", ",,\n")),
        CLEAN.replace("image,label", " File Name , CLASS ").encode(),
        CLEAN.replace("image,label\n", "").encode(),
        CLEAN.replace("my pics/", "").encode(),
        CLEAN.replace("é", unicodedata.normalize("NFD", "é")).encode(),
        f"My labels, March\n\n{CLEAN}".encode(),
        f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    ],
)
@pytest.mark.parametrize("root", ["d", "d/labels.csv"])
def test_tables_as_people_save_them(pictures, saved, root):
    Path("d/labels.csv").write_bytes(saved)
    assert content(root) == pictures


def test_a_code_page_is_found_or_named(pictures):
    Path("d/labels.csv").write_bytes(CLEAN.encode("cp1252"))
    assert content("d") == content("d", LabelTable(encoding="cp1252")) == pictures
    with pytest.raises(LPLError, match="line 2 is not utf-8"):
        read_data("d", LabelTable(encoding="utf-8"))


def test_columns_and_image_folder_by_option(pictures):
    Path("labels.tsv").write_text(CLEAN.replace("image,label", "wo,was,label").replace(",", "\t"), encoding="utf-8")
    assert content("labels.tsv", LabelTable(image_column="wo", label_column="was", image_dir="d")) == pictures


@pytest.mark.parametrize(
    "text",
    [
        "image,labels\n0.png,a;b\n1.png,b\n2.png,\n",
        "image,label\n0.png,a | b\n1.png,b\n2.png,\n",
        'image,labels\n0.png,"a, b"\n1.png,b\n2.png,\n',
        "image,labels\n0.png,\"['a', 'b']\"\n1.png,['b']\n2.png,[]\n",
        "image,label\n0.png,a\n1.png,b\n0.png,b\n2.png,\n",
        "image,a,b\n0.png,1,1\n1.png,0,1\n2.png,0,0\n",
        'image,a,b\n0.png,1.000e+00,"1,000"\n1.png,0.000e+00,1\n2.png,0E0,-0\n',
        "image;a;b\n0.png;TRUE;1.0\n1.png;FALSE;x\n2.png;;0\n",
    ],
)
def test_every_form_of_multi_label_table(text):
    layouts.table("d", "xyz").write_text(text)
    assert content("d", task="multi_label") == {"train": {"0.png": ["a", "b"], "1.png": ["b"], "2.png": []}}


def test_spaces_separate_labels_that_also_stand_alone():
    (table := layouts.table("d", "xyz")).write_text("id,tags\n0,a b\n1,b\n2,a\n")
    assert content(table) == {"train": {"0.png": ["a", "b"], "1.png": ["b"], "2.png": ["a"]}}


def test_names_with_spaces_and_commas_are_one_class():
    table = layouts.table("d", ["snow owl", '"cat, wild"', "barn owl"])
    assert read_data(table).class_names == ["barn owl", "cat, wild", "snow owl"]


def test_splits_by_column_or_by_file():
    expected = {"train": {"0.png": ["a"]}, "val": {"1.png": ["a"]}, "test": {"2.png": ["a"]}}
    table = layouts.table("d", ["a,Train", "a,valid", "a,TEST"], "image,label,split")
    assert content(table) == expected
    table.unlink()
    for number, split in enumerate(expected):
        Path("d", f"{split}.csv").write_text(f"image,label\n{number}.png,a\n")
    assert content("d") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,label,split\n0.png,a,train\n1.png,a,later\n", "row 3 has the split 'later'"),
        ("image,label,split\n0.png,a,train\n0.png,a,test\n", "also in train"),
        ("image,label\n0.png,a,b\n", "row 2 has 3 cells"),
        ('image,label\n0.png,"a\n1.png,b\n', "row 2 is not valid CSV"),
        ("image,a,b\n0.png,1,0\n1.png,-1,1\n", "row 3 has '-1'"),
        ("image,label,label\n0.png,a,b\n", "two columns"),
        ("what,which\nx,y\n", "image_column"),
        ("image,label\n", "no labelled images"),
    ],
)
def test_what_is_unclear_is_named(text, message):
    (table := layouts.table("d", "xy")).write_text(text)
    with pytest.raises(LPLError, match=message):
        read_data(table)


def test_rows_that_cannot_be_used_are_listed():
    (table := layouts.table("d", "xyz")).write_text("image,label\n0.png,a\n1.png,\n,b\n2,a\n")
    layouts.image("d/2.jpg")
    assert sorted(problem.split()[2] for problem in read_data(table).problems) == ["4:", "5:"]


@pytest.mark.parametrize("limit", ["MAX_CLASSES", "MAX_ROWS", "MAX_FILE_BYTES"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(LPLError, match="limit"):
        read_data(layouts.table("d", "abc"))
