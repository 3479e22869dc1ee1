import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

import lpl_lightning
from tests.support import boxes, photos
from tests.support.commands import read, rows

CHECKPOINT = "--ckpt_path=run/checkpoints/last.ckpt"
CORNERS = ["xmin", "ymin", "xmax", "ymax"]


def test_inspect_counts_the_boxes(lpl):
    boxes.voc("d", boxes.scenes())
    assert "Boxes: 12 train" in lpl("inspect", "d", "--crops", "--contact_sheet=sheet.png")
    found = json.loads(lpl("inspect", "d", "--data.crops", "true", "--json"))
    assert found["splits"]["train"] == {"images": 12, "counts": {"fox": 4, "hare": 4, "owl": 4}, "image_groups": 4}


def test_a_model_learns_from_boxes_shows_them_and_classifies_others(lpl):
    boxes.coco("d/train", boxes.scenes("d/train", 8))
    tested = boxes.scenes("d/test", 2, seed=1)
    true_name, box = tested["0.png"][0]
    tested["0.png"][0] = (tested["0.png"][1][0], box)  # a wrong label, for the report to show
    boxes.coco("d/test", tested)
    lpl(*photos.fit(), "--data.crops", "true")
    assert round(read("run/metrics.json")["test/top1"] * 6) == 5

    assert lpl_lightning.load("run").module.tuning_record["grouped"]
    assert set(CORNERS) < rows("run/review.csv")[0].keys()
    lpl("report", "run")
    shown = re.findall(r"data:image/jpeg;base64,([\w+/=]+)", Path("run/report.html").read_text("utf-8"))
    pictures = [Image.open(io.BytesIO(base64.b64decode(each))) for each in shown]
    (crop, *_) = [picture for picture in pictures if picture.size == (box[2] - box[0], box[3] - box[1])]
    assert np.asarray(crop).mean((0, 1)).argmax() == np.argmax(boxes.COLOURS[true_name])

    new = boxes.scenes("new", 2, seed=2)
    expected = [[f"new/{file}", *box, name] for file, own in new.items() for name, box in own]
    boxes.megadetector("new", new)
    lpl("predict", CHECKPOINT, "--data.root=new/md.json", "--data.min_confidence=0.05")
    written = pd.read_csv("predictions.csv")
    assert written[["path", *CORNERS, "class_1"]].values.tolist() == expected
    assert written["detection_confidence"].tolist() == [0.9, 0.3, 0.1] * 2
    model = lpl_lightning.load("run")
    pd.testing.assert_frame_equal(model.predict("new/md.json", min_confidence=0.05), written, atol=1e-5)

    Path("new/md.json").unlink()
    boxes.table("new", new)
    assert model.predict("new/boxes.csv")[["path", *CORNERS, "class_1"]].values.tolist() == expected
    assert len(model.predict("new", crops=False)) == 2
    lpl("test", CHECKPOINT, "--data.test_root=new")
    assert read("run/test/metrics.json")["test/top1"] == 1
