"""Whatever the reader, each row and each image file is an example or is left out for a reason."""

import random
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from lpl_lightning import LongTailDataModule
from lpl_lightning.data import ImageFolders, LabelTable
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers import read_data
from lpl_lightning.readers.examples import Example
from lpl_lightning.readers.finishing import LabelFileReader
from tests.support import boxes, exports, layouts

WHOLE_IMAGES = [
    *(layouts.folders, layouts.path_lists, layouts.inaturalist, layouts.voc, layouts.coco),
    *(exports.kaggle, exports.workbook_beside_folders, exports.yolo, exports.voc_files, exports.cub, exports.celeba),
    *(exports.roboflow_classes, exports.roboflow_coco, exports.label_studio, exports.camtrap_dp, exports.ecotaxa),
    *(exports.timelapse, exports.wildlife_insights, exports.labelme, partial(exports.hugging_face, suffix="jsonl")),
]
BOXES = [boxes.coco, boxes.yolo, boxes.voc, boxes.labelme, boxes.table]


def examples_of(catalog):
    """Each example with its classes, and with the others of its group."""
    found = []
    for name, split in catalog.splits.items():
        keys = [(str(Path(split.name(image)).resolve()), split.box(image)) for image in range(len(split))]
        groups = range(len(split)) if split.groups is None else split.groups
        for key, group, cells in zip(keys, groups, split.labels.target(True).tolist(), strict=True):
            labels = {label: cell for label, cell in zip(catalog.class_names, cells, strict=True) if cell}
            found.append((name, key, labels, {other for other, own in zip(keys, groups, strict=True) if own == group}))
    return found


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", WHOLE_IMAGES + BOXES)
def test_every_layout_adds_up_and_is_read_back_from_its_table(lpl, make):
    crops = make in BOXES
    make("d", *([boxes.scenes()] if crops else []))
    layouts.image("d/zz.png")
    catalog = read_data("d", crops=crops)
    examples = examples_of(catalog)
    files = {str(path.resolve()) for path in Path("d").rglob("*") if is_image_name(path.name)}
    *others, of_files = catalog.accounts
    assert (of_files.total, of_files.used) == (len(files), len(files & {key[0] for _, key, _, _ in examples}))
    assert (others or [of_files])[-1].used == len(examples)
    assert not any("understood" in str(account) for account in catalog.accounts)
    printed = lpl("inspect", "d", f"--crops={crops}", "--unchecked", "--table=out/examples.csv")
    assert all(str(account) in printed for account in catalog.accounts)
    assert examples_of(read_data("out/examples.csv", crops=crops)) == examples


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(25))
def test_each_row_of_any_table_is_used_or_has_a_reason(seed):
    chance = random.Random(seed)
    exports.images("d/{}.png", range(8))
    cells = [(f"{chance.randrange(8)}.png", chance.choice(["a", "b", "a;b", "?", ""]), "x") for _ in range(15)]
    lines = ["0.png,a,x", *map(",".join, cells), *chance.choices([",a,x", "image,label,site", "", ",,"], k=4)]
    chance.shuffle(lines)
    lines = ["Survey of 2024"] * (seed % 3) + ["image,label,site", *lines]
    Path("d/labels.csv").write_text("\n".join(lines) + "\n")
    catalog = read_data(*[["d"], ["d/labels.csv"], ["d", LabelTable()]][seed % 3])
    rows, files = catalog.accounts
    assert rows.total == sum(bool(line.strip(",")) for line in lines) - 1 and files.total == 8
    assert rows.used == files.used == len(catalog.splits["train"]) and "understood" not in str(rows)


def test_a_reader_that_loses_a_row_is_found_out():
    class Careless(LabelFileReader):
        layout = "careless"

        def list_examples(self, found):
            found.rows += [Example(image, ["a"]) for image in found.each(found.survey.images)][1:]

    exports.images("d/{}.png")
    with pytest.warns(UserWarning, match="1 row.s. were not understood"):
        assert [account.used for account in read_data("d", Careless()).accounts] == [3, 3]


def test_a_fit_shows_the_account_for_a_named_file_and_for_a_dataframe(caplog):
    table = layouts.table("d", ["a", "b", "?"])
    with caplog.at_level("INFO"):
        LongTailDataModule(table).setup("fit")
        assert "Image files: 2 of 3 are used" in caplog.text
        LongTailDataModule(pd.read_csv(table), reader=LabelTable(image_dir="d")).setup("fit")
    assert caplog.text.count("Rows: 2 of 3 are used. Left out: 1 without a label") == 2


def test_unknown_labels_and_odd_names_are_read_back(lpl):
    layouts.table("d", ["1,-1,0,=g", "0,0,0,=g", "-1,1,1,", "0,0,1,h"], 'image,=a,"b; c",?,patient_id')
    lpl("inspect", "d", "--reader=LabelTable", "--reader.uncertain=unknown", "--table=examples.csv")
    assert examples_of(read_data("examples.csv")) == examples_of(read_data("d", LabelTable(uncertain="unknown")))
    assert not any(cell.startswith("=") for cell in pd.read_csv("examples.csv").fillna("").to_numpy().flat)
    assert "new file" in lpl("inspect", "examples.csv", "--table=examples.csv", fails=True)


def test_rows_that_differ_are_not_merged_in_silence(recwarn):
    exports.images("d/{}.png", range(2))
    exports.lines("id,image,label,grader", ["1,0.png,a,x", "2,0.png,a,x", "3,1.png,b,x"])
    assert read_data("d").accounts[0].left_out == {"that repeat another": 1} and not recwarn
    exports.lines("id,image,label,grader", ["1,0.png,a,x", "2,0.png,a,y", "3,1.png,b,x"])
    with pytest.warns(UserWarning, match="Rows 2 and 3 .* differ in 'grader'"):
        read_data("d")


def test_a_second_column_of_images_is_named(recwarn):
    exports.images("d/blue{}.png")
    exports.images("d/green{}.png")
    exports.lines("Blue,Green,label", [f"blue{n}.png,green{n}.png,{'ab'[n % 2]}" for n in range(4)])
    assert read_data("d", LabelTable(image_column="Green")).accounts[-1].used == 4 and not recwarn
    with pytest.warns(UserWarning, match="column 'Blue'.*'Green' names others"):
        read_data("d")


def test_a_database_or_votes_that_name_the_images_are_not_passed_over(lpl):
    names = [layouts.image(f"d/station{n % 2}/shot{n}.png").name for n in range(6)]
    with closing(sqlite3.connect("d/TimelapseData.ddb")) as database, database:
        database.execute("create table DataTable (File, Species)")
        database.executemany("insert into DataTable values (?, 'fox')", zip(names))
    assert "TimelapseData.ddb" in (message := lpl("inspect", "d", fails=True)) and "Export" in message
    with pytest.warns(UserWarning, match="TimelapseData.ddb also name"):
        read_data("d", ImageFolders())
    Path("d/TimelapseData.ddb").unlink()
    subjects = [f'{{"7": {{"Filename": "{name}"}}}}' for name in names]
    pd.DataFrame({"classification_id": 1, "annotations": "[]", "subject_data": subjects}).to_csv("d/votes.csv")
    assert "Zooniverse" in lpl("inspect", "d", fails=True)


def test_boxes_of_larger_originals_get_a_warning():
    scenes = boxes.scenes()
    boxes.table("d", {file: [(name, [3 * side for side in box]) for name, box in own] for file, own in scenes.items()})
    with pytest.warns(UserWarning, match="of 12 boxes lie outside their image.*resized"):
        read_data("d", crops=True)


@pytest.mark.parametrize("columns", ["candidates", "answer,doubt"])
def test_our_own_predictions_are_no_labels(columns, recwarn):
    paths = [layouts.image(f"d/{'ab'[n % 2]}/shot{n}.png") for n in range(6)]
    exports.lines(f"path,{columns},class_1,probability_1", [f"{path},{columns},a,0.9" for path in paths], "d/out.csv")
    assert read_data("d").layout == "image folders" and not recwarn
