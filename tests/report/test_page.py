import base64
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support import layouts
from tests.support.commands import fit, read

NAMES = ["<script>alert(1)<script>", r"$\frac{$ & co", "猫\x07"]


def figures(page):
    found = re.findall(r'<img alt="([^"]+)" src="data:image/svg\+xml;base64,([^"]+)"', page)
    return {title: "".join(ElementTree.fromstring(base64.b64decode(data)).itertext()) for title, data in found}


@pytest.mark.parametrize("multilabel", [False, True])
def test_the_page_is_complete_self_contained_and_keeps_names_as_text(lpl, multilabel):
    table = layouts.table("d", NAMES * 4 + [";".join(NAMES)] * multilabel)
    lpl(*fit(table, recipe="quickstart" + "_multilabel" * multilabel), "--data.val_fraction=0.3")
    lpl("report", "run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page
    assert len(figures(page)) == 6 and NAMES[1] in figures(page)["Score per class"]
    assert ("negative" in figures(page)["Relative loss variation"]) == multilabel


def test_thousands_of_classes_and_a_run_without_perturbation(lpl):
    lpl(*fit(layouts.folders("d")), "--config=method/ce")
    details = read("run/details.json")
    details["data"] |= {"class_names": [f"n{n}" for n in range(8142)], "class_counts": list(range(1, 8143))}
    details["test"]["per_class"] = [None, 0.5] * 4071
    Path("run/details.json").write_text(json.dumps(details))
    lpl("report", "run", "--output=page.html")
    page = Path("page.html").read_text()
    assert "Bounds" not in figures(page) and "<td>n8141</td><td>8142</td><td>50.0</td>" in page and len(page) < 3e6
    Path("run/details.json").write_text('{"data": {}}')
    assert "damaged" in lpl("report", "run", fails=True)
