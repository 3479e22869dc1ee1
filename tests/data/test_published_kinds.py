"""Published formats, and ordinary tables, that are easy to read only in part."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from lpl_lightning import LPLError
from lpl_lightning.data import LabelTable
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.readers import read_data
from lpl_lightning.readers.class_tables import read_taxonomy
from lpl_lightning.readers.reading import read_prediction_data
from tests.support import boxes, exports, layouts, scientific


def classes_of(catalog):
    return [catalog.class_names[label] for label in catalog.splits["train"].labels.classes]


def boxes_of(catalog):
    (split,) = catalog.splits.values()
    return [split.box(image) for image in range(len(split))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("key,media,scientificName,rank", ["0,,a,species", "1,,b,species", "2,2.png,a,species", "3,3.png,b,species"]),
        ("pathology,picture one,picture two", ['a,0.png,"1.png\n"', "b,1.png,0.png", "a,2.png,", "b,3.png,"]),
    ],
)
def test_the_header_is_found_above_rows_without_an_image_and_cells_of_several_lines(header, rows):
    exports.images("d/{}.png")
    exports.lines(header, rows)
    assert classes_of(read_data("d/labels.csv")) == list("abab")


def test_holdout_is_the_test_split():
    assert list(read_data(layouts.table("d", ["a,train", "a,holdout"], "image,label,split")).splits) == [
        "train",
        "test",
    ]


def test_a_darwin_core_archive_is_joined_and_its_species_are_named():
    exports.images("d/photos/{}/original.png")
    exports.lines(
        "gbifID\tscientificName\tfamily\tgenus\tspecificEpithet\tremarks",
        ['7\tOsmia bicornis (L., 1758)\tMegachilidae\tOsmia\tbicornis\t"5 cm', "8\tBombus lucorum\t\t\t\t"],
        "d/occurrence.txt",
    )
    rows = [f"{7 + n // 2}\tStillImage\thttps://example.org/photos/{n}/original.png\t" for n in range(4)]
    exports.lines(
        "gbifID\ttype\tidentifier\ttitle", [*rows, "8\tSound\thttps://example.org/1.wav\t"], "d/multimedia.txt"
    )
    catalog = read_data("d")
    assert classes_of(catalog) == ["Osmia bicornis"] * 2 + ["Bombus lucorum"] * 2
    assert len(set(catalog.splits["train"].groups)) == 2 and catalog.accounts[0].left_out == {"that are not images": 1}
    Path("d/occurrence.txt").unlink()
    assert "title" not in str(read_data("d", LabelTable(label_column="type", image_column="identifier")).class_names)


def test_a_blank_column_is_no_label():
    with pytest.raises(LPLError, match="no clear label column"):
        read_data(layouts.table("d", ["north,", "south,", "north,"], "image,site,title"))


def test_ecotaxas_taxa_of_one_name_stay_apart_also_across_its_tables():
    exports.images("d/{}.png")
    header = "object_id\timg_file_name\tobject_annotation_category\tobject_annotation_hierarchy"
    exports.lines(header, ["0\t0.png\tlarvae\tliving>Mollusca>larvae", "1\t1.png\tegg\tliving>egg"], "d/ecotaxa_a.tsv")
    exports.lines(header, ["2\t2.png\tlarvae\tliving>Annelida>larvae"], "d/ecotaxa_b.tsv")
    assert classes_of(read_data("d")) == ["larvae<Mollusca", "egg", "larvae<Annelida"]


def test_camtrap_dp_has_boxes_local_copies_by_name_and_a_persons_unknown_wins():
    boxes.scenes("d/media", 3)
    media = [f"m{n},d1,2024-01-01T00:0{n}:00Z,https://example.org/{n + 10},{n}.png,image/png" for n in range(3)]
    exports.lines("mediaID,deploymentID,timestamp,filePath,fileName,fileMediatype", media, "d/media.csv")
    seen = [
        "m0,animal,Meles meles,human,0.25,0.5,0.5,0.25",
        "m0,animal,Lutra lutra,human,0,0,0.25,0.25",
        "m1,animal,Meles meles,machine,0,0,1,1",
        "m1,unknown,,human,,,,",
        "m2,blank,,human,,,,",
    ]
    header = "mediaID,observationType,scientificName,classificationMethod,bboxX,bboxY,bboxWidth,bboxHeight"
    exports.lines(header, seen, "d/observations.csv")
    assert list(read_data("d").splits["train"].store) == ["d/media/0.png", "d/media/2.png"]
    catalog = read_data("d", crops=True)
    assert classes_of(catalog) == ["Meles meles", "Lutra lutra"]
    assert boxes_of(catalog) == [(16, 20, 48, 30), (0, 0, 16, 10)]


def test_coco_camera_traps_may_have_relative_boxes_and_a_sequence_for_some_images():
    scenes = boxes.scenes(count=3)
    boxes.coco("d", scenes, seq_id=["s"] * 3)
    document = json.loads(Path("d/boxes.json").read_text())
    del document["images"][0]["seq_id"]
    for annotation in document["annotations"][::2]:
        annotation["bbox_relative"] = (np.array(annotation.pop("bbox")) / [64, 40, 64, 40]).tolist()
    Path("d/boxes.json").write_text(json.dumps(document))
    catalog = read_data("d", crops=True)
    assert boxes_of(catalog) == [box for own in scenes.values() for _, box in own]
    assert pd.factorize(catalog.splits["train"].groups)[0].tolist() == [0] * 3 + [1] * 6


def test_a_header_in_brackets_gives_boxes():
    scenes = boxes.scenes()
    boxes.table("d", scenes, "Bbox [x,y,w,h]", "{0},{1},{w},{h}")
    assert boxes_of(read_data("d", crops=True)) == [box for own in scenes.values() for _, box in own]


def test_points_give_patches_around_them():
    boxes.scenes(count=1)
    exports.lines("Name,Row,Column,Label code,Label ID", ["0.png,20,10,SAND,9", "0.png,2,30,KELP,7"])
    assert boxes_of(read_data("d", crops=True)) == [(5, 15, 15, 25), (25, 0, 35, 7)]
    catalog = read_data("d", LabelTable(patch_size=4), crops=True)
    assert (classes_of(catalog), boxes_of(catalog)) == (["SAND", "KELP"], [(8, 18, 12, 22), (28, 0, 32, 4)])
    assert np.array_equal(raw_image(catalog.splits["train"], 0), Image.open("d/0.png").crop((8, 18, 12, 22)))


def test_speciesnets_boxes_are_classified_but_not_those_of_videos_or_unlisted_categories():
    boxes.scenes(count=1)
    box = {"category": "1", "label": "animal", "conf": 0.8, "bbox": [0, 0, 0.5, 0.5]}
    Path("d/out.json").write_text(json.dumps({"predictions": [{"filepath": "0.png", "detections": [box]}]}))
    for catalog in (read_prediction_data("d/out.json"), read_prediction_data("d", crops=True)):
        assert boxes_of(catalog) == [(0, 0, 32, 20)] and catalog.splits["predict"].table["detection"][0] == "animal"
    images = [{"file": "0.png", "detections": [box, box | {"category": "9"}]}, {"file": "v.MP4", "detections": [box]}]
    Path("d/out.json").write_text(json.dumps({"images": images, "detection_categories": {"1": "animal"}}))
    catalog = read_prediction_data("d/out.json")
    assert len(boxes_of(catalog)) == 1 and catalog.accounts[0].left_out.total() == 2 and not catalog.problems


def test_boxes_on_a_tiff_with_its_channels_last_are_kept():
    Path("d").mkdir()
    tifffile.imwrite("d/0.tif", np.zeros((40, 64, 5), np.uint16))
    boxes.table("d", {"0.tif": [("fox", (30, 10, 60, 30))]})
    assert boxes_of(read_data("d", crops=True)) == [(30, 10, 60, 30)]


def test_dicom_patients_are_groups_without_an_extension_in_a_dataframe_and_with_boxes():
    Path("d/scans").mkdir(parents=True)
    for number in range(4):
        scientific.dicom(f"d/scans/IM{number}", np.ones((8, 8), np.uint16), PatientID=f"P{number // 2}")
    with pytest.raises(LPLError, match="DICOM files without an extension"):
        read_data("d")
    frame = pd.DataFrame({"image": [f"d/scans/IM{n}" for n in range(4)], "label": list("abab"), "bbox": "0 0 4 4"})
    frame.to_csv("labels.csv", index=False)
    for catalog in (read_data("labels.csv"), read_data(frame), read_data(frame, crops=True)):
        assert [catalog.group_names[group] for group in catalog.splits["train"].groups] == ["P0", "P0", "P1", "P1"]


def test_a_remark_on_all_classes_is_no_rank():
    table = pd.DataFrame({"species": list("abc"), "genus": list("xxy"), "Remarks": "checked"})
    assert list(read_taxonomy(table, [*"abc", "blank"])) == ["genus"]
