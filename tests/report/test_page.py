import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from lpl_lightning import LongTailDataModule, SingleLabelClassifier
from lpl_lightning.report.page import report_page
from lpl_lightning.runs.recorder import RunRecorder
from lpl_lightning.runs.summary import closing_text
from tests.support import layouts
from tests.support.commands import fit, read
from tests.support.results import rendered
from tests.support.training import Features, trainer, vectors

NAMES = ["<script>alert(1)<script>", r"$\frac{$ & co", "猫\x07"]


def figures(page):
    found = map(ElementTree.fromstring, re.findall(r"<svg.*?</svg>", page, re.DOTALL))
    return {figure.get("aria-label"): "".join(figure.itertext()) for figure in found}


@pytest.mark.parametrize("multilabel", [False, True])
def test_the_page_is_complete_self_contained_and_keeps_names_as_text(lpl, multilabel):
    table = layouts.table("d", NAMES * 4 + [";".join(NAMES)] * multilabel)
    lpl(*fit(table, recipe="quickstart" + "_multilabel" * multilabel), "--data.val_fraction=0.3")
    lpl("report", "run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert page.count("<script") == 1 and "&lt;script&gt;" in page and not re.search("https?:", page)
    assert len(figures(page)) == 7 and NAMES[1] in figures(page)["Score per class"]
    assert ("negative" in figures(page)["Relative loss variation"]) == multilabel


def test_thousands_of_classes_and_a_run_without_perturbation(lpl):
    lpl(*fit(layouts.folders("d")), "--config=method/ce")
    details = read("run/details.json")
    details["data"] |= {"class_names": [f"n{n}" for n in range(8142)], "class_counts": list(range(1, 8143))}
    details["test"] = {"per_class": [None, 0.5] * 4071}
    Path("run/details.json").write_text(json.dumps(details))
    lpl("report", "run", "--output=page.html")
    page = Path("page.html").read_text()
    assert "Bounds" not in figures(page) and "<bdi>n8141</bdi><td>50.0<td>8,142" in page and len(page) < 3e6
    Path("run/details.json").write_text('{"data": {}}')
    assert "damaged" in lpl("report", "run", fails=True)


def test_too_many_classes_leave_the_weakest_in_a_page_under_ten_megabytes():
    names = [f"{number}{'&' * 100}" for number in range(30_000)]
    data = {"task": "single_label", "class_names": names, "class_counts": [5] * len(names), "num_samples": 150_000}
    Path("details.json").write_text(json.dumps({"data": data, "test": {"per_class": [0.9] * 29_999 + [0.1]}}))
    Path("metrics.json").write_text("{}")
    page = report_page(".")
    assert len(page.encode()) < 10e6 and "of 30,000 classes" in page and "<td><bdi>29999&amp;" in page


def candidate(method, difference=0.0, reach=0.01):
    row = {"method": method, "chosen": not difference, "score": 0.5 + difference, "difference": difference}
    return row | {"low": difference - reach, "high": difference + reach}


@pytest.mark.parametrize(
    ("candidates", "expected"),
    [
        (
            [candidate("LA+LPL"), candidate("CE", -0.05), candidate("LA", -0.002)],
            "it gains 5.0 points over cross-entropy (4.0 to 6.0). It ties with LA alone (+0.2 points, −0.8 to +1.2).",
        ),
        (
            [candidate("BCE"), candidate("BCE+LPL", -0.03)],
            "plain binary cross-entropy. BCE+LPL loses 3.0 points to it (2.0 to 4.0).",
        ),
    ],
)
def test_the_page_tells_gains_ties_and_losses(candidates, expected):
    html = rendered("methods.html", "gain_in_cross_validation", candidates, "map", folder=None)
    assert expected in " ".join(re.sub("<.*?>", "", html).split())


def test_rows_that_are_no_images_are_called_samples():
    data = LongTailDataModule(train_dataset=vectors(), test_dataset=vectors(seed=1), batch_size=8)
    trainer(callbacks=[RunRecorder()], default_root_dir="images").fit(model := SingleLabelClassifier(Features()), data)
    trainer(callbacks=[RunRecorder()], default_root_dir="images").test(model, data, verbose=False)
    title, text = re.sub(r"<(script|style)>.*?</\1>|<[^>]*>", " ", report_page("images"), flags=re.DOTALL).split(
        "Trained on"
    )
    assert "images" in title and "image" not in text.lower() and "37 test samples" in text
    assert "image" not in closing_text("images", [])
