from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score, balanced_accuracy_score

from lpl_lightning.functional.folds import find_look_alikes
from lpl_lightning.losses import BCE, CrossEntropy
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.head_training import given_method
from lpl_lightning.tuning.search import fit_head
from lpl_lightning.tuning.table import record_as_text
from tests.support import photos
from tests.support.commands import read


def tune(features, target, classes, **options):
    method = given_method(None, BCE() if target.ndim == 2 else CrossEntropy())
    return fit_head(features, target, classes, settings=HeadTuning(steps=8), method=method, **options)


def shots(centres, specimens, each):
    """Return features, classes and specimens."""
    target = torch.arange(len(centres)).repeat_interleave(specimens)
    things = centres[target] + torch.randn(len(target), centres.shape[1])
    owner = torch.arange(len(target)).repeat_interleave(each)
    return things[owner] + 0.2 * torch.randn(len(owner), centres.shape[1]), target[owner], owner


def test_with_look_alikes_held_together_the_score_is_near_that_on_new_specimens():
    centres = 0.25 * torch.randn(8, 64)
    features, target, specimen = shots(centres, 24, 4)
    tuned = tune(features, target, 8)
    new_features, new_target, _ = shots(centres, 100, 1)
    truth = balanced_accuracy_score(new_target, tuned.head(new_features)[0].argmax(1))
    found = tuned.record["look_alikes"]
    assert tuned.record["candidates"][0]["score"] > truth + 0.25 and found["score"] == pytest.approx(truth, abs=0.1)
    assert (found["images"], found["clusters"], found["classes"]) == (768, 192, 8)
    assert found["pairs"] and all(a != b and specimen[a] == specimen[b] for a, b in found["pairs"])
    assert "look_alikes" not in tune(features, target, 8, groups=specimen).record


@pytest.mark.parametrize("spread", [0.25, 10])
def test_distinct_images_and_exact_copies_are_no_look_alikes_however_tight_their_class(spread):
    features, target, _ = shots(spread * torch.randn(4, 64), 20, 1)
    assert "look_alikes" not in tune(features.repeat(3, 1), target.repeat(3), 4).record


@pytest.mark.parametrize("multilabel", [False, True])
def test_clusters_are_the_specimens_and_never_span_labels(multilabel):
    features, target, specimen = shots(torch.zeros(3, 64), 6, 4)
    target[0] = 1
    specimen[0] = -1
    clusters = find_look_alikes(features, torch.eye(3)[target] if multilabel else target).clusters
    assert torch.equal(clusters[:, None] == clusters, specimen[:, None] == specimen)


def test_labels_that_no_other_fold_has_are_left_out_of_the_map():
    target = torch.cat([(torch.rand(60, 2) < 0.4).float(), torch.eye(60)[:, :28]], dim=1)
    tuned = tune(torch.cat([3 * target[:, :2], torch.zeros(60, 6)], dim=1) + torch.randn(60, 8), target, 30)
    expected = average_precision_score(target[:, :2], tuned.out_of_fold.logits[:, :2])
    assert tuned.record["candidates"][0]["score"] == pytest.approx(expected)
    assert "on 2 of 30 labels" in record_as_text(tuned.record)


def test_a_multi_label_run_has_one_set_of_numbers_on_the_labels_that_it_can_learn(lpl):
    photos.multi_label(sizes=[("train", 40)])
    lines = Path("d/train.csv").read_text().splitlines()
    lines[1:4] = [f"{line};lone{number}" for number, line in enumerate(lines[1:4])]
    lines[4:10] = [line.partition(",")[0] + ",b" for line in lines[4:10]]
    Path("d/train.csv").write_text("\n".join(lines))
    assert "on 3 of 6 labels" in lpl(*photos.fit("photos_multilabel"))
    metrics, scored = read("run/metrics.json"), read("run/details.json")["cv"]
    for score, column in (("macro_f1", "f1"), ("map", "average_precision")):
        values = np.array(scored["classes"][column], dtype=float)[:, 0]
        assert np.isnan(values[3:]).all()
        assert values[:3].mean() == pytest.approx(metrics[f"cv/{score}"], abs=1e-5)
        assert scored["intervals"][score][0] == pytest.approx(metrics[f"cv/{score}"])


def test_look_alikes_are_warned_of_beside_the_score_with_examples(lpl):
    random = np.random.RandomState(0)
    for number in range(24):
        photos.paint(f"d/{'ab'[number // 12]}/{number}.png", [number // 3 % 4], random)
    printed = " ".join(lpl(*photos.fit()).split())
    assert "Caution: Many images look alike" in printed and "Two look-alikes are" in printed
    lpl("report", "run")
    page = Path("run/report.html").read_text("utf-8")
    assert "With look-alikes held together" in page and page.count('class="twins"') == 6
