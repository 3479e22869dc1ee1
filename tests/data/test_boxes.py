import json
import pickle
import random
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from lpl_lightning import LongTailDataModule, LPLError
from lpl_lightning.data import limits
from lpl_lightning.data.checking import check_files, overlap_messages
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import Intensity, crops
from lpl_lightning.features.cache import image_keys
from lpl_lightning.readers import LabelTable
from lpl_lightning.readers.reading import read_data, read_prediction_data
from tests.support import boxes
from tests.support.boxes import HEIGHT, WIDTH, scenes

boxes_in = partial(read_data, crops=True)
FORMATS = {
    "coco": boxes.coco,
    "yolo": boxes.yolo,
    "voc": boxes.voc,
    "labelme": boxes.labelme,
    "corners": boxes.table,
    "with image size": partial(boxes.table, header="width,height,x1,y1,x2,y2", cells="64,40,{0},{1},{2},{3}"),
    "corner and size": partial(boxes.table, header="x,y,w,h", cells="{0},{1},{w},{h}"),
    "prefixed": partial(
        boxes.table, header="width,height,bbox_x,bbox_y,bbox_width,bbox_height", cells="64,40,{0},{1},{w},{h}"
    ),
    "centre in shares": partial(boxes.table, header="x_center,y_center,width,height", cells="{x},{y},{rw},{rh}"),
    "one cell": partial(boxes.table, header="bbox", cells='"[{0}, {1}, {w}, {h}]"'),
}


def examples(catalog, name="train"):
    split = catalog.splits[name]
    classes = [catalog.class_names[label] for label in split.labels.classes]
    return [(Path(split.name(image)).name, classes[image], split.box(image)) for image in range(len(split))]


def flat(images):
    return [(file, name, box) for file, own in images.items() for name, box in own]


def notes_of(catalog):
    return "\n".join(map(str, catalog.notes + catalog.accounts))


@pytest.mark.parametrize("kind", FORMATS)
def test_each_box_is_an_example_with_the_pixels_inside_it(kind):
    images = scenes()
    FORMATS[kind]("d", images)
    catalog = boxes_in("d")
    assert examples(catalog) == flat(images)
    assert (catalog.task, catalog.class_names, catalog.problems) == ("single_label", ["fox", "hare", "owl"], [])
    split = catalog.splits["train"]
    for image, (file, _, box) in enumerate(flat(images)):
        assert np.array_equal(raw_image(split, image), Image.open(f"d/{file}").crop(box))
    assert np.unique(split.groups.reshape(4, 3), axis=1).shape == (4, 1) and len(set(split.groups)) == 4
    assert overlap_messages(catalog.splits) == []
    to_classify = read_prediction_data("d", crops=True).splits["predict"]
    assert [to_classify.box(image) for image in range(len(to_classify))] == [box for *_, box in flat(images)]


def test_the_voc_devkit_keeps_its_splits():
    images = scenes("d/JPEGImages")
    for folder in ("Annotations", "ImageSets/Main"):
        Path("d", folder).mkdir(parents=True)
    boxes.voc("d/Annotations", images)
    Path("d/ImageSets/Main/train.txt").write_text("0\n1\n2\n")
    Path("d/ImageSets/Main/val.txt").write_text("3\n")
    catalog = boxes_in("d")
    assert (examples(catalog), examples(catalog, "val")) == (flat(images)[:9], flat(images)[9:])


def test_outlines_give_the_box_around_them_and_crowds_and_points_none():
    scenes(count=1)
    Path("d/0.txt").write_text("0 0.25 0.5 0.5 0.25 0.75 0.75\n1 0.5 0.5 0.5 0.5 0.93\n")
    assert [box for *_, box in examples(boxes_in("d"))] == [(16, 10, 48, 30), (16, 10, 48, 30)]
    Path("d/data.yaml").write_text("names: [fox, owl]\nkpt_shape: [1, 2]\n")
    assert examples(boxes_in("d"))[0] == ("0.png", "fox", (0, 15, 32, 25))

    boxes.coco("e", scenes("e", 1))
    document = json.loads(Path("e/boxes.json").read_text())
    document["annotations"][0] |= {"bbox": [], "segmentation": [[1, 2, 9, 3, 5, 8], [20, 20, 21, 21, 20, 22]]}
    document["annotations"][1]["iscrowd"] = 1
    Path("e/boxes.json").write_text(json.dumps(document))
    catalog = boxes_in("e")
    assert len(examples(catalog)) == 2 and examples(catalog)[0][2] == (1, 2, 21, 22)
    assert "1 without a box" in notes_of(catalog)

    scenes("f", 1)
    shapes = [("circle", [[20, 20], [23, 24]]), ("polygon", [[1, 9], [7, 2], [4, 4]]), ("point", [[3, 3]])]
    shapes = [{"label": "fox", "shape_type": kind, "points": points} for kind, points in shapes]
    Path("f/0.json").write_text(json.dumps({"version": "5", "shapes": shapes, "imagePath": "0.png"}))
    assert [box for *_, box in examples(boxes_in("f"))] == [(15, 15, 25, 25), (1, 2, 7, 9)]


@pytest.mark.parametrize("kind", ["coco", "yolo", "voc", "corners"])
@pytest.mark.parametrize("seed", range(3))
def test_a_box_keeps_the_pixels_that_it_shares_with_its_image_and_the_rest_is_said(kind, seed):
    scenes(count=1)
    draws = np.random.RandomState(seed).randint((-20, -20, 0, 0), (70, 50, 12, 12), (60, 4))
    given = list(dict.fromkeys((x, y, x + w, y + h) for x, y, w, h in draws.tolist()))
    FORMATS[kind]("d", {"0.png": [("fox", box) for box in given]})
    expected, counts = [], {"of no area": 0, "that lie outside": 0, "box(es) that reach past": 0}
    for left, top, right, bottom in given:
        inside = [(x, y) for x in range(left, right) for y in range(top, bottom) if 0 <= x < WIDTH and 0 <= y < HEIGHT]
        area = (right - left) * (bottom - top)
        counts["of no area"] += area == 0
        counts["that lie outside"] += area > 0 and not inside
        counts["box(es) that reach past"] += 0 < len(inside) < area
        expected += [(*inside[0], inside[-1][0] + 1, inside[-1][1] + 1)] if inside else []
    catalog = boxes_in("d")
    assert [box for *_, box in examples(catalog)] == list(dict.fromkeys(expected))
    assert all(f" {count} {words}" in notes_of(catalog) for words, count in counts.items() if count)


def turned_jpeg(path, orientation):
    """Write a JPEG whose stored pixels are white in (8, 0, 32, 16). Return where a viewer shows that, and its size."""
    stored = Image.new("RGB", (WIDTH, HEIGHT))
    stored.paste("white", (8, 0, 32, 16))
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    stored.save(path, exif=tags, quality=100)
    shown = ImageOps.exif_transpose(Image.open(path))
    return shown.convert("L").point(lambda level: level > 127).getbbox(), shown.size


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("tool_turns", [True, False])
def test_boxes_on_a_turned_jpeg_are_found_whether_the_tool_turned_it_or_not(orientation, tool_turns):
    """A quarter turn shows which the tool did, and so settles it for a half turn too."""
    Path("d").mkdir()
    shown = {"a.jpg": turned_jpeg("d/a.jpg", 6), "b.jpg": turned_jpeg("d/b.jpg", orientation)}
    drawn = shown if tool_turns else dict.fromkeys(shown, ((8, 0, 32, 16), (WIDTH, HEIGHT)))
    widths, heights = zip(*(size for _, size in drawn.values()), strict=True)
    boxes.coco("d", {file: [("fox", box)] for file, (box, _) in drawn.items()}, width=widths, height=heights)
    catalog = boxes_in("d")
    assert [box for *_, box in examples(catalog)] == [box for box, _ in shown.values()]
    assert np.asarray(raw_image(catalog.splits["train"], 1)).min() > 200
    assert "2 image(s) are turned" in notes_of(catalog) and ("drawn unturned" in notes_of(catalog)) != tool_turns


def test_boxes_follow_a_resized_image_but_not_one_of_another_shape():
    images = scenes(count=2)
    doubled = {file: [(name, tuple(2 * side for side in box)) for name, box in own] for file, own in images.items()}
    boxes.coco("d", doubled, width=[128, 80], height=[80, 80])
    catalog = boxes_in("d")
    assert examples(catalog) == flat(images)[:3] and "Scaled the boxes of 1 image" in notes_of(catalog)
    assert catalog.problems == ["d/1.png (labelled at 80×80 pixels, but it has 64×40)"]


def test_groups_are_joined_through_the_images_that_they_share():
    images = scenes()
    boxes.table("d", images)
    frame = pd.read_csv("d/boxes.csv").assign(individual_id=[*"abb", *"cca", *"ddd", "", "", ""])
    frame.to_csv("d/boxes.csv", index=False)
    assert pd.factorize(boxes_in("d").splits["train"].groups)[0].tolist() == [0] * 6 + [1] * 3 + [2] * 3
    Path("d/boxes.csv").unlink()
    boxes.coco("d", images, seq_id=["s", None, "s", "t"])
    assert pd.factorize(boxes_in("d").splits["train"].groups)[0].tolist() == np.repeat([0, 1, 0, 2], 3).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_held_out_splits_share_no_image(seed):
    boxes.yolo("d", scenes(count=10))
    data = LongTailDataModule("d", crops=True, val_fraction=0.2, test_fraction=0.3, subset_seed=seed)
    data.setup("fit")
    files = [{split.name(image) for image in range(len(split))} for split in data.splits.values()]
    assert sorted(map(len, files)) == [1, 3, 6] and len(set().union(*files)) == 10


def test_a_table_that_parts_an_image_is_refused_and_its_bad_rows_are_named():
    boxes.table("d", scenes(count=2))
    frame = pd.read_csv("d/boxes.csv").astype(str)
    frame.assign(split=["train"] * 4 + ["test"] * 2).to_csv("d/boxes.csv", index=False)
    with pytest.raises(LPLError, match="row 6 puts d/1.png in test, but it is also in train"):
        boxes_in("d")
    frame.loc[1, "xmax"], frame.loc[2, "label"], frame.loc[3, "ymin"] = "wide", "", "inf"
    frame.to_csv("d/boxes.csv", index=False)
    catalog = boxes_in("d")
    assert [re.search(r"row \d", problem)[0] for problem in catalog.problems] == ["row 3", "row 5"]
    assert len(catalog.splits["train"]) == 3 and "1 without a label (such as d/boxes.csv row 4)" in notes_of(catalog)


def test_a_stray_row_does_not_change_the_unit_of_the_others():
    images = scenes()
    FORMATS["centre in shares"]("d", images)
    with open("d/boxes.csv", "a") as file:
        file.write("Total,,6.1,5.2,2.3,4.4\n")
    assert examples(boxes_in("d")) == flat(images)


def test_a_box_that_is_listed_twice_counts_once_or_has_both_labels():
    scenes(count=1)
    boxes.table("d", {"0.png": [(name, (1, 1, 9, 9)) for name in ("fox", "fox", "owl")]})
    assert len(boxes_in("d").splits["train"]) == 2
    assert boxes_in("d", task="multi_label").splits["train"].labels.target(True).tolist() == [[1, 1]]


def test_data_without_boxes_or_with_rival_ones_says_what_to_do():
    images = scenes()
    with pytest.raises(LPLError, match="Found no boxes.*\n.*--data.crops false"):
        boxes_in("d")
    boxes.megadetector("d", images)
    with pytest.raises(LPLError, match="no species"):
        boxes_in("d")
    boxes.coco("d", images)
    boxes.voc("d", images)
    assert boxes_in("d").layout == "COCO boxes"
    boxes.yolo("d", {"0.png": images["0.png"]})
    with pytest.raises(LPLError, match=r"YOLO .* labels 3 boxes.*\n.*--data.reader YOLO"):
        boxes_in("d")


def test_a_single_label_recipe_on_boxes_names_the_option():
    boxes.coco("d", scenes())
    with pytest.raises(LPLError, match="--data.crops true"):
        LongTailDataModule("d").setup("fit")


def test_an_image_is_decoded_once_for_all_its_boxes_in_any_order_and_again_after_an_edit(monkeypatch):
    boxes.coco("d", scenes())
    decoded = []
    original = crops.open_image
    monkeypatch.setattr(crops, "open_image", lambda path: decoded.append(path) or original(path))
    split = boxes_in("d").splits["train"]
    assert check_files(split).problems == []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(partial(raw_image, split), np.random.RandomState(0).permutation(12)))
    assert sorted(decoded) == [f"d/{number}.png" for number in range(4)]
    Image.new("RGB", (WIDTH, HEIGHT), "white").save("d/0.png")
    assert np.asarray(raw_image(split, 0)).min() == 255

    monkeypatch.setattr(crops, "_MOST_BYTES_KEPT", 1)
    in_a_worker = pickle.loads(pickle.dumps(split))
    decoded.clear()
    for image in [*range(12), 0]:
        raw_image(in_a_worker, image)
    assert len(decoded) == 5


def test_each_box_has_its_own_cache_key_which_other_boxes_do_not_change():
    images = scenes()
    boxes.coco("d", images)
    keys = image_keys(boxes_in("d").splits["train"])
    images["0.png"][0] = ("fox", (1, 1, 3, 3))
    boxes.coco("d", images)
    Image.new("RGB", (WIDTH, HEIGHT)).save("d/3.png")
    later = image_keys(boxes_in("d").splits["train"])
    assert len(set(keys)) == 12 and np.flatnonzero(np.array(keys) != later).tolist() == [0, 9, 10, 11]


def test_every_channel_of_a_deep_image_is_cut():
    Path("d").mkdir()
    values = np.random.RandomState(0).randint(0, 256, (4, HEIGHT, WIDTH)).astype(np.uint16)
    tifffile.imwrite("d/0.tif", values, imagej=True, metadata={"axes": "CYX"})
    boxes.coco("d", {"0.tif": [("fox", (3, 4, 13, 9))]})
    split = replace(boxes_in("d").splits["train"], intensity=Intensity([0] * 4, [255] * 4, [1, 2, 3, 4]))
    cut = values[:, 4:9, 3:13]
    assert np.array_equal(np.asarray(raw_image(split, 0))[..., 0], np.block([[cut[0], cut[1]], [cut[2], cut[3]]]))


def test_the_limits_hold(monkeypatch):
    boxes.yolo("d", scenes())
    monkeypatch.setattr(limits, "MAX_PIXELS", WIDTH * HEIGHT)
    Image.new("1", (WIDTH + 1, HEIGHT)).save("d/0.png")
    assert "limit" in boxes_in("d").problems[0]
    monkeypatch.setattr(limits, "MAX_ROWS", 11)
    with pytest.raises(LPLError, match="more than 11 rows"):
        boxes_in("d")


@pytest.mark.parametrize(("least", "per_image"), [(None, 2), (0.5, 1), (0.1, 3)])
def test_megadetectors_boxes_are_taken_from_a_confidence_on(least, per_image):
    images = scenes()
    boxes.megadetector("d", images)
    catalog = read_prediction_data("d/md.json", min_confidence=least)
    split = catalog.splits["predict"]
    expected = [box for own in images.values() for _, box in own[:per_image]]
    assert [split.box(image) for image in range(len(split))] == expected
    assert split.table.iloc[0].tolist() == ["animal", 0.9] and "failed on 1" in notes_of(catalog)
    with pytest.raises(LPLError, match="Lower --data.min_confidence"):
        read_prediction_data("d/md.json", min_confidence=0.95)


def test_megadetectors_images_may_lie_elsewhere():
    boxes.megadetector(".", scenes("d"))
    Path("results").mkdir()
    Path("md.json").rename("results/md.json")
    with pytest.raises(LPLError, match="missing.*\n.*move the label file"):
        read_prediction_data("results/md.json")
    assert len(read_prediction_data("results/md.json", LabelTable(image_dir="d")).splits["predict"]) == 8


def test_the_rows_of_a_table_keep_their_order_and_columns_and_need_no_label():
    boxes.table("d", scenes())
    frame = pd.read_csv("d/boxes.csv").drop(columns="label").sample(frac=1, random_state=0)
    frame = frame.assign(image="d/" + frame["image"], site=range(12))
    split = read_prediction_data(frame, crops=True).splits["predict"]
    pd.testing.assert_frame_equal(split.table, frame)
    assert [list(split.box(image)) for image in range(12)] == frame[["xmin", "ymin", "xmax", "ymax"]].values.tolist()
    Path("list.txt").write_text("d/0.png\nd/1.png\n")
    catalog = read_prediction_data("list.txt", crops=True)
    assert catalog.splits["predict"].crops is None and "Found no boxes" in notes_of(catalog)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["coco", "yolo", "voc", "labelme", "with image size", "one cell", "megadetector"])
def test_damaged_files_give_sound_boxes_or_a_clear_error(kind, rounds=50):
    FORMATS.get(kind, boxes.megadetector)("d", scenes(count=2))
    files = [path for path in sorted(Path("d").iterdir()) if path.suffix != ".png"]
    odd = ["NaN", "1e999", "-1", "0", "1e-320", "9" * 400, "null", "true", '""', '"a"', "[]", "{}", "[[1]]", "", "."]
    chance = random.Random(0)
    for _ in range(rounds):
        path = chance.choice(files)
        sound = path.read_text()
        token = chance.choice(list(re.finditer(chance.choice([r'"[^"]*"|[\w.]+', r"\[[^][]*\]|[\w.]+$"]), sound + "x")))
        path.write_text(sound[: token.start()] + chance.choice(odd) + sound[token.end() :])
        for read in (partial(boxes_in, "d"), partial(read_prediction_data, "d", crops=True)):
            with suppress(LPLError):
                for split in read().splits.values():
                    for left, top, right, bottom in split.crops.boxes if split.crops else ():
                        assert 0 <= left < right <= WIDTH and 0 <= top < bottom <= HEIGHT
        path.write_text(sound)
