"""The exports of camera-trap and plankton tools, LabelMe, and data sets that are packed into one file."""

import json
import random
import zipfile
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lpl_lightning import LongTailDataModule, LPLError
from lpl_lightning.data import DataInfo, ImageFolders, LabelTable, limits
from lpl_lightning.readers import read_data
from lpl_lightning.readers.reading import read_prediction_data, read_test_data, read_training_data
from lpl_lightning.utilities.files import cache_dir
from tests.support import exports
from tests.support.exports import counts, images, table, write


def labels(catalog):
    split = catalog.splits["train"]
    return {Path(split.name(n)).stem: {catalog.class_names[c] for c in split.labels.of(n)} for n in range(len(split))}


def num_groups(catalog):
    return len(set(catalog.splits["train"].groups))


@pytest.mark.parametrize("root", ["d", "d/datapackage.json", "d/media.csv", "d/seen.csv"])
def test_camtrap_dp(root):
    exports.camtrap_dp("d")
    catalog = read_data(root)
    fox = {"Vulpes vulpes"}
    assert labels(catalog) == {"0": fox, "1": fox, "2": {"Vulpes"}, "3": {"blank"}, "5": {"vehicle"}}
    assert num_groups(catalog) == 3 and not catalog.problems
    assert catalog.taxonomy == {"genus": [None, "Vulpes", None, None], "family": [None, "Canidae", None, None]}
    assert all(said in str(catalog.accounts[0]) for said in ("are not images", "on the web", "no observation"))
    assert read_prediction_data("d/media.csv").splits["predict"].table.deploymentID.tolist() == list("ddddde")


def test_a_model_that_learnt_epithets_is_still_given_them():
    exports.camtrap_dp("d")
    first, second = sorted(path.relative_to("d") for path in Path("d").rglob("*.png"))[:2]
    write("d/own.csv", f"image,Genus,Species\n{first},Vulpes,vulpes\n{second},Lepus,timidus\n")
    assert read_data("d/own.csv").class_names == ["Lepus timidus", "Vulpes vulpes"]
    trained = DataInfo("single_label", ["timidus", "vulpes"], [1, 1], 2)
    for catalog in (
        read_training_data("d/own.csv", None, "single_label", trained=trained),
        read_test_data("d/own.csv", None, "single_label", trained=trained),
    ):
        assert catalog.class_names == trained.class_names


def test_camtrap_media_without_observations_are_only_to_predict_on():
    exports.camtrap_dp("d")
    Path("d/seen.csv").unlink()
    with pytest.raises(LPLError, match="observations were not found"):
        read_data("d")
    assert read_prediction_data("d/media.csv").splits["predict"].store[0] == "d/media/0.png"


@pytest.mark.parametrize("seed", range(5))
def test_events_find_their_media_as_a_naive_loop_does(seed):
    rng = random.Random(seed)

    def time(minute):
        zone = timezone(timedelta(hours=rng.randint(-9, 9)))
        return (datetime(2024, 5, 1, tzinfo=UTC) + timedelta(minutes=minute)).astimezone(zone).isoformat()

    media = [(rng.choice("de"), rng.randrange(30)) for _ in range(30)]
    events = [(rng.choice("de"), start, start + rng.randrange(8), rng.choice("abc")) for start in range(0, 30, 3)]
    images("d/{}.png", range(30))
    rows = [f"m{n},{place},{time(minute)},{n}.png" for n, (place, minute) in enumerate(media)]
    write("d/media.csv", "\n".join(["mediaID,deploymentID,timestamp,filePath", *rows]))
    rows = [f"{place},e{start},{time(start)},{time(end)},animal,{name}" for place, start, end, name in events]
    write(
        "d/observations.csv",
        "\n".join(["deploymentID,eventID,eventStart,eventEnd,observationType,scientificName", *rows]),
    )
    members = [{str(n) for n, at in enumerate(media) if at[0] == e[0] and e[1] <= at[1] <= e[2]} for e in events]
    expected = {}
    for event, files in zip(events, members, strict=True):
        for file in files:
            expected.setdefault(file, set()).add(event[3])
    catalog = read_data("d")
    assert labels(catalog) == expected
    group_of = dict(zip(labels(catalog), catalog.splits["train"].groups, strict=True))
    assert all(len({group_of[file] for file in files}) <= 1 for files in members)


def test_ecotaxa_counts_only_what_is_validated():
    exports.ecotaxa("d")
    assert counts() == {"train": {"Calanoida": 1, "Copepoda": 1, "detritus": 1}}
    catalog = read_data("d")
    assert "3 that nobody has validated" in str(catalog.accounts[0])
    assert catalog.taxonomy == {
        "level 2": ["Copepoda", "Copepoda", "detritus"],
        "level 1": ["living", "living", "not-living"],
    }
    assert len(read_prediction_data("d/a/ecotaxa_a.tsv").splits["predict"]) == 3
    reader = LabelTable(label_column="object_annotation_category")
    assert counts("d/b", reader) == {"train": {"Copepoda": 2, "detritus": 1}}


def test_folder_and_file_columns_are_joined():
    exports.timelapse("d")
    assert counts() == {"train": {"fox": 3, "hare": 1}}
    assert read_prediction_data("d/TimelapseData.csv").splits["predict"].store[3] == "d/South/Card 1/1.png"
    frame = pd.DataFrame(
        {"Directory": ["d/North/Card 1", "d/South/Card 1"], "FileName": "0.png", "Species": ["a", "b"]}
    )
    assert read_prediction_data(frame).splits["predict"].store == ["d/North/Card 1/0.png", "d/South/Card 1/0.png"]


def test_wildlife_insights():
    exports.wildlife_insights("d")
    names = ["Dendrocopos major", "Parus major", "Picidae", "Vehicle", "blank"]
    assert counts() == {"train": dict.fromkeys(names, 1)}
    taxonomy = read_data("d").taxonomy
    assert list(taxonomy) == ["genus", "family", "order", "class"]
    assert taxonomy["family"] == ["Picidae", "Paridae", "Picidae", None, None]
    assert list(read_data("d", LabelTable(label_column="order", unlabelled="No CV Result")).taxonomy) == ["class"]


def test_wildlife_insights_with_labels_of_sequences():
    header = "filename,deployment_id,sequence_id,wi_taxon_id,genus,species"
    table(header, ["d,s0,,,", "d,s0,,,", "d,s1,,,"], "d/images.csv")
    write("d/sequences.csv", "sequence_id,genus,species\ns0,Pica,pica\ns1,Lepus,\n")
    assert counts() == {"train": {"Lepus": 1, "Pica pica": 2}}
    assert num_groups(read_data("d")) == 2


def test_ranks_beside_a_label_column_are_its_taxonomy():
    table("image,Class,Family,Species,label", ["Aves,Corvidae,Pica pica,magpie", "Aves,Corvidae,Corvus corax,raven"])
    catalog = read_data("d")
    assert catalog.class_names == ["magpie", "raven"] and catalog.taxonomy["species"] == ["Pica pica", "Corvus corax"]


def test_the_ranks_are_kept_for_the_model():
    exports.wildlife_insights("d")
    data = LongTailDataModule("d")
    data.setup("fit")
    assert data.data_info.padded(6).taxonomy["class"] == ["Aves", "Aves", "Aves", None, None, None]


@pytest.mark.parametrize("as_flags", [False, True])
def test_labelme(as_flags):
    exports.labelme("d", as_flags=as_flags)
    assert counts() == {"train": {"bolt": 2, "nut": 3}}
    exports.labelme("e", [["fox", "__ignore__"], ["hare"], [], ["hare"]], as_flags=as_flags)
    assert counts("e") == {"train": {"fox": 1, "hare": 2}} and read_data("e").task == "single_label"


@pytest.mark.parametrize("root", ["d", "d/md_results.json"])
def test_a_detector_gives_no_species(root):
    images("d/cam{0}/{0}.png")
    write("d/md_results.json", json.dumps({"images": [{"file": "cam0/0.png", "detections": []}]}))
    with pytest.raises(LPLError, match="has boxes, but no species"):
        read_data(root)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("d/{}/{}.png", "d/{}/{}_mask.png"),
        ("d/{}/{}.png", "d/{}/{}_mask_1.png"),
        ("d/{}/images/{}.png", "d/{}/lung masks/{}.png"),
        ("d/{}/{}.png", "d/ground_truth/{}/{}_mask.png"),
        ("d/{}/{}.png", "d/masks/{}/{}.png"),
    ],
)
def test_masks_are_no_examples(image, mask, recwarn):
    for pattern in (image, mask):
        images(pattern.format("crack", "{}"), range(2))
        images(pattern.format("dent", "{}"), range(3))
    assert counts() == {"train": {"crack": 2, "dent": 3}}
    assert not recwarn


@pytest.mark.parametrize("names", [("mask", "no_mask"), ("masks", "no masks"), ("face", "mask"), ("Ford GT", "Fiat")])
def test_face_masks_are_a_class(names):
    for name in names:
        images(f"d/{name}/{{}}.png")
    assert counts() == {"train": dict.fromkeys(names, 4)}


def test_anomaly_data_has_one_training_class():
    for folder in ("train/good", "test/good", "test/crack", "ground_truth/crack"):
        images(f"d/{folder}/{{}}.png")
    with pytest.raises(LPLError, match=r"(?s)only one class, 'good'.*--data.root d/test\."):
        read_data("d")


@pytest.mark.parametrize(("filled", "expected"), [(0, 10), (5, 10), (19, 3)])
@pytest.mark.parametrize("blank", ["", "NA"])
def test_the_widest_well_filled_column_gives_the_groups(filled, expected, blank):
    rows = [f"{'ab'[n % 2]},{f'i{n // 10}' if n < filled else blank},s{n // 2}" for n in range(20)]
    table("image,label,individual_id,sequence_id", rows)
    assert num_groups(read_data("d")) == expected


def test_sub_folders_as_groups(recwarn):
    for number in range(6):
        images(f"d/{'ab'[number % 2]}/SOB/case_{number}/{{}}X/0.png", (40, 100))
    assert num_groups(read_data("d", ImageFolders(group_level=2))) == 6
    assert read_data("d", ImageFolders(group_level=0)).splits["train"].groups is None
    assert not recwarn
    with pytest.warns(UserWarning, match="6 sub-folders.*--data.reader.group_level 2"):
        read_data("d")


@pytest.mark.parametrize("cell", ["-1", "-1.0", "unlabeled"])
def test_rows_that_are_not_labelled_yet(cell, lpl):
    table("image,label", [cell, "0", "1", "?", "0"])
    warning = json.loads(lpl("inspect", "d", "--json"))["warnings"][0]
    flags = warning.partition("rows out: ")[2].partition(". If")[0].split()
    assert json.loads(lpl("inspect", "d", "--json", *flags))["splits"]["train"]["counts"] == {"0": 2, "1": 1}


def test_a_table_of_the_users_is_not_passed_over_for_an_export():
    exports.timelapse("d")
    write("d/labels.csv", "image,label\nNorth/Card 1/0.png,a\nNorth/Card 1/1.png,b\n")
    with pytest.raises(LPLError, match="which table"):
        read_data("d")


def test_suggestions_are_no_labels():
    table("image,label", ["fox", "hare"])
    write("d/next.csv", "image,label,proposed,reason\np0.png,,hare,unsure\np1.png,,fox,unsure\n")
    assert counts() == {"train": {"fox": 1, "hare": 1}}


@pytest.mark.parametrize("word", ["Löwe", "Möwe", "Bär", "Größe", "Kröte", "Übel", "Mönch"])
def test_one_western_word_is_cp1252(word):
    table("image,label", [word, "Hase"], encoding="cp1252")
    assert set(read_data("d").class_names) == {word, "Hase"}


def test_parquet_with_images():
    exports.parquet("d")
    assert counts() == {"train": {"fox": 3, "hare": 1}, "val": {"fox": 0, "hare": 1}}
    (image,) = read_prediction_data("d/data/test-0.parquet").splits["predict"].store
    assert Path(image).read_bytes().endswith(b"test-00") and Path(image).is_relative_to(cache_dir())


def test_parquet_with_paths():
    images("d/{}.png")
    pd.DataFrame({"file": [f"{n}.png" for n in range(4)], "tags": exports.OBJECTS}).to_parquet("d/labels.parquet")
    assert counts() == {"train": {"bolt": 2, "nut": 3}}


def test_medmnist():
    exports.medmnist("d")
    catalog = read_data("d")
    assert {name: split.labels.counts.tolist() for name, split in catalog.splits.items()} == {
        "train": [2, 1],
        "test": [1, 2],
    }
    assert catalog.splits["train"].store[1, 0, 1].tolist() == [17] * 3
    assert len(read_prediction_data("d/cells.npz").splits["predict"]) == 3
    marks = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 1]])
    exports.medmnist("d", train_labels=marks, test_labels=marks)
    assert read_data("d/cells.npz").splits["train"].labels.target(True).tolist() == marks.tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"train_images": np.zeros((3, 4, 4, 4), np.uint8)}, "Volumes"),
        ({"train_labels": [0, 1]}, "each of 3 images"),
        ({"train_labels": [0, -1, 1]}, "label -1"),
        ({"train_labels": [0, 10**9, 1]}, "classes, the limit"),
        ({"train_labels": np.array([0, 1, None])}, "Object arrays"),
    ],
)
def test_an_unusable_npz_is_refused(arrays, message):
    exports.medmnist("d", **arrays)
    with pytest.raises(LPLError, match=message):
        read_data("d")


def test_an_npz_is_held_to_the_limits_by_its_headers():
    with zipfile.ZipFile("big.npz", "w") as archive:
        for name in ("train_images.npy", "train_labels.npy"):
            with archive.open(name, "w") as file:
                np.lib.format.write_array_header_1_0(
                    file, {"shape": (10**6, 99, 99), "descr": "|u1", "fortran_order": False}
                )
    with pytest.raises(LPLError, match="bytes when it unpacks"):
        read_data("big.npz")


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_FILE_BYTES"])
def test_parquet_past_a_limit_is_not_unpacked(limit, monkeypatch):
    exports.parquet("d")
    monkeypatch.setattr(limits, limit, 1)
    monkeypatch.setattr(Path, "write_bytes", None)
    with pytest.raises(LPLError, match="the limit"):
        read_data("d/data/train-00000-of-00002.parquet")
