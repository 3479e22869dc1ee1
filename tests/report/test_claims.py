"""What the page and the terminal say must be what the data holds."""

import json
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from lpl_lightning.report import plots
from lpl_lightning.report.page import read_subject
from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.runs.scoring import _by_group
from lpl_lightning.runs.summary import closing_text
from tests.support.commands import read
from tests.support.results import rendered, write_run

NAMES = [f"c{number}" for number in range(20)]
opening = partial(rendered, "opening.html")
class_table = partial(rendered, "classes.html")
tiles = partial(rendered, "scores.html", "tiles")
all_scores = partial(rendered, "scores.html", "all_scores")
backbone = partial(rendered, "methods.html", "backbone")


def shown(*parts, folder="run"):
    html = "".join(part(folder=folder) for part in parts)
    without_inline_tags = re.sub("</?(bdi|em|strong)>", "", html)
    return " ".join(re.sub("<.*?>", " ", without_inline_tags).split())


def printed(folder="run"):
    return " ".join(closing_text(folder, []).split())


def test_every_headline_counts_the_classes_that_it_stands_on():
    write_run("run", NAMES, target=[0, 0, 1], said=[0, 0, 1], counts=[200] + [1] * 19)
    assert "100 of 100 images (probably 44 to 100), on 2 of 20 classes" in shown(opening)
    assert "The scores say nothing about the other classes" in shown(opening)
    assert shown(tiles).count("100.0% on 2 of 20 classes") == 2 and "100.0% on 1 of 19 classes" in shown(tiles)
    assert "on 1 of 19 classes" in shown(all_scores)
    assert all(part in printed() for part in ("test 2 of 20 100.0", "100.0 (1 of 19)", "on 2 of 20 classes"))
    write_run("whole", NAMES)
    assert " of 20" not in shown(opening, tiles, all_scores, folder="whole") + printed("whole")


@pytest.mark.parametrize(
    ("groups", "warning"),
    [
        (np.arange(200) % 6, "only 6 groups"),
        (np.arange(200).clip(max=30), "a few of the 31"),
        (np.arange(200) // 2, ""),
    ],
)
def test_few_groups_are_warned_of(groups, warning):
    write_run("run", NAMES[:2], target=np.arange(200) // 100, groups=groups)
    for text in (shown(opening), printed()):
        assert warning in text and ("too few to tell" in text) == bool(warning)


def test_copies_among_the_scored_files_add_no_certainty():
    pixels = np.random.RandomState(0).randint(256, size=(6, 4, 4, 3), dtype=np.uint8).repeat(10, axis=0)
    write_run("run", NAMES[:2], target=[0] * 30 + [1] * 30, said=[0] * 30 + [1] * 30, files=pixels)
    assert "(probably 61 to 100)" in printed() and "54 of the scored images are copies" in printed()


def test_the_weakest_classes_are_the_first_rows_of_the_table_and_ties_are_counted():
    target = [0] * 40 + [1] * 2 + [2, 3, 4, 5] + [6] * 3
    said = [0] * 10 + [6] * 25 + [1] * 5 + [0] * 6 + [6] * 3
    write_run("run", NAMES[:8], target=target, said=said)
    sentence = "are c1 (0 of 2 images right), c2 (0 of 1 image right) and c3 (0 of 1 image right). 2 more are as weak"
    assert sentence in shown(opening) and "label more images of c1, c2 and c3" in shown(opening)
    table = class_table()
    assert re.findall("<tr><td><bdi>(.*?)<", table) == ["c1", "c2", "c3", "c4", "c5", "c0", "c6", "c7"]
    assert re.search(r"c0 25.0 \S+ c6 25×", shown(class_table))

    details = read("run/details.json")
    del details["test"]["taken_for"]  # as format 2 left it
    Path("run/details.json").write_text(json.dumps(details))
    assert class_table() == table


def test_a_group_is_judged_by_its_mean_logits_as_predict_judges_it():
    logits = torch.tensor([[9.0, 0], [0, 1], [0, 1], [0, 1], [0, 1], [0, 1]])
    outcomes = Outcomes.of(torch.arange(6), logits, torch.arange(6) // 3, grouped=True)
    assert _by_group(outcomes, np.arange(6) // 3)["top1"][0] == 1


def test_groups_of_one_class_are_scored_as_wholes():
    said = [0, 0, 1, 0, 1, 1, 1, 1, 0, 1, 1, 1]
    write_run("run", NAMES[:2], target=[0] * 6 + [1] * 6, said=said, groups=np.arange(12) // 3)
    assert "75.0% on 4 groups" in shown(tiles)
    write_run("mixed", NAMES[:2], target=[0] * 6 + [1] * 6, said=said, groups=np.arange(12) % 3)
    assert "per group" not in shown(tiles, all_scores, folder="mixed")


@pytest.mark.parametrize("balanced", [False, True])
def test_the_answer_curve_is_that_of_trying_every_least_probability(balanced):
    target = torch.tensor([0] * 50 + [1] * 10)
    outcomes = Outcomes.of(torch.arange(60), torch.randn(60, 2).round(decimals=1).double(), target)
    weights = 1 / target.bincount()[target] if balanced else torch.ones(60)
    expected = []
    for least in outcomes.confidence.unique().flip(0):
        answered = outcomes.confidence >= least
        if answered.sum() >= 20:
            right = weights[answered & (outcomes.said == target)].sum()
            expected.append([weights[answered].sum() / weights.sum(), right / weights[answered].sum()])
    np.testing.assert_allclose(np.transpose(plots.answer_curve(outcomes, balanced=balanced)), expected, rtol=1e-5)


@pytest.mark.parametrize("told", [False, True])
def test_shots_of_one_thing_do_not_fill_a_gallery(told):
    random = np.random.RandomState(0)
    pixels = random.randint(200, size=(60, 16, 16, 3))
    if not told:
        pixels = pixels[::20].repeat(20, axis=0) + random.randint(9, size=pixels.shape)
    groups = np.arange(60) // 20 if told else None
    write_run("run", NAMES[:2], target=[0] * 60, said=[1] * 60, groups=groups, files=pixels.astype(np.uint8))
    assert rendered("galleries.html", "surest_mistakes").count("<img") == 3


def test_the_race_of_backbones_is_shown():
    race = [
        {"backbone": "<big>", "score": None, "seconds_per_image": None, "chosen": False, "note": "cannot be fetched"},
        {"backbone": "small", "score": 0.8, "seconds_per_image": 0.035, "chosen": False, "note": None},
        {"backbone": "base", "score": 0.869, "seconds_per_image": 0.114, "chosen": True, "note": None},
    ]
    write_run("run", NAMES[:2], tuning_record={"score": "balanced_top1", "race": race})
    assert "Here it is base." in shown(backbone)
    assert shown(backbone).endswith("base 86.9 chosen 114 small 80.0 35 &lt;big&gt; left out cannot be fetched")
    write_run("plain", NAMES[:2], backbone="resnet18")
    assert "Here it is resnet18." in shown(backbone, folder="plain")


def test_finished_runs_are_compared_without_fitting(lpl):
    target = np.arange(200) % 2
    write_run("a/run", NAMES[:3], target=target, said=target)
    write_run("b/run", NAMES[:3], target=target, said=np.where(np.arange(200) < 60, 0, target))
    others = np.random.RandomState(1).randint(256, size=(199, 4, 4, 3), dtype=np.uint8)
    write_run("elsewhere", NAMES[:3], target=target[1:], said=np.zeros(199, dtype=int), files=others)
    table = " ".join(lpl("report", "a/run", "b/run", "elsewhere").split())
    assert re.search(
        r"a/run 2 of 3 100.0 .* best b/run 2 of 3 85.0 .* -15.0 \S+ to \S+ worse elsewhere .* unknown", table
    )
    assert "On these images it is ahead of <em><bdi>b/run" in Path("comparison.html").read_text("utf-8")
    write_run("other", NAMES[1:4], files=others[:15])
    assert "different classes" in lpl("report", "a/run", "other", fails=True)
    assert "twice" in lpl("report", "a/run", "./a/run", fails=True)
    assert "no finished run" in lpl("report", "a/run", "gone", fails=True)


def test_runs_that_were_scored_on_different_splits_say_so():
    write_run("run", NAMES[:2])
    write_run("other", NAMES[:2], tests_on_val=True)
    assert list(read_subject("run", "other").runs) == ["run (test)", "other (validation)"]


def test_a_format_2_table_of_labels_shows_the_f1_of_its_headline():
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format_2/photos_multilabel", "run")
    details = read("run/details.json") | {"test": None}
    details["cv"]["intervals"].pop("macro_f1", None)
    details["cv"]["f1"][0] = 0.123
    Path("run/details.json").write_text(json.dumps(details))
    assert " 12.3 " in shown(class_table)
