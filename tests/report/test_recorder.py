import json
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support
from torch.utils.data import DistributedSampler

from lpl_lightning import LongTailDataModule, SingleLabelClassifier
from lpl_lightning.cli import main
from lpl_lightning.data.catalog import Labels
from lpl_lightning.data.sampling import ShardedBatches
from lpl_lightning.metrics import Scores, paired_difference
from lpl_lightning.report import RunRecorder
from lpl_lightning.runs.outcomes import Outcomes, PassCollector, count_confusions, images_of_pair, surest_mistakes
from lpl_lightning.runs.results import with_differences
from lpl_lightning.runs.scoring import record_split
from lpl_lightning.runs.tables import comparison_csv, comparison_markdown
from lpl_lightning.utilities import distributed
from tests.support import photos
from tests.support.commands import read, rows
from tests.support.training import Features, trainer, vectors

TRAIN_ONLY = {"train": {"=cat": 12, "dog": 6, "owl": 4}}


def test_recorded_scores_are_those_of_scikit_learn():
    test = vectors([9, 7, 5, 3], seed=1)
    data = LongTailDataModule(train_dataset=vectors(), val_dataset=test, test_dataset=test, batch_size=7)
    model = SingleLabelClassifier(Features(), lr=0)
    run = trainer(callbacks=[RunRecorder()], max_epochs=1, default_root_dir="run")
    run.fit(model, data)
    run.test(model, data, verbose=False)
    inputs, target = test.tensors
    predicted = model.eval()(inputs).argmax(1)
    expected = precision_recall_fscore_support(target, predicted, zero_division=np.nan)
    matrix = confusion_matrix(target, predicted)
    for stage in ("val", "test"):
        scored = read("run/details.json")[stage]
        for name, values in zip(("precision", "recall", "f1"), expected, strict=False):
            np.testing.assert_allclose(np.array(scored["classes"][name], dtype=float)[:, 0], values, atol=1e-6)
        assert scored["classes"]["support"] == [9, 7, 5, 3]
        value, low, high = scored["intervals"]["top1"]
        assert low < value == pytest.approx(read("run/metrics.json")[f"{stage}/top1"]) and value < high
        assert scored["confused"] and all(matrix[a, b] == count for a, b, count in scored["confused"])
        assert np.load(f"run/images_{stage}.npz")["predicted"].tolist() == predicted.tolist()


@pytest.mark.parametrize("ours", [False, True])
def test_three_processes_count_every_image_once(monkeypatch, ours):
    logits = torch.randn(11, 4)
    target = torch.randint(4, (11,))
    monkeypatch.setattr(distributed, "world_size", lambda: 3)
    collectors = []
    for rank in range(3):
        monkeypatch.setattr(distributed, "rank", lambda rank=rank: rank)
        if ours:
            sampler = ShardedBatches(Labels.single(target, 4), 5, rank=rank, world_size=3)
            batches = [draw.images for draw in sampler]
        else:
            sampler = DistributedSampler(target, 3, rank, shuffle=False)
            batches = torch.tensor(list(sampler)).split(3)
        collectors.append(PassCollector(SimpleNamespace(sampler=sampler)))
        for images in batches:
            collectors[-1].add(logits[images], target[images])
    monkeypatch.setattr(distributed, "gather_objects", lambda _: [collector._parts for collector in collectors])
    outcomes = collectors[0].gather()
    assert torch.equal(outcomes.target, target) and torch.equal(outcomes.said, logits.argmax(1))


def test_multi_label_mistakes_follow_the_thresholds_and_skip_unknown_labels():
    logits = torch.tensor([[-3.0, 2, 9], [-1, 5, -1], [4, -4, 1]])
    outcomes = Outcomes.of(torch.tensor([5, 6, 7]), logits, torch.tensor([[1, 0, -1], [1, 0, 0], [1, 0, 0]]))
    outcomes = outcomes.decided([0.2, 0.5, 0.9])
    assert count_confusions(outcomes).tolist() == [[0, 1, 1]]
    assert [found[:3] for found in images_of_pair(outcomes, 0, 1)] == [(5, 0, 1)]
    assert [found[:3] for found in surest_mistakes(outcomes, 9)] == [(6, -1, 1), (5, 0, -1), (5, -1, 1)]


@pytest.mark.parametrize("multilabel", [False, True])
def test_stored_runs_give_the_paired_difference_of_their_logits(multilabel):
    labels = torch.eye(3)[torch.arange(300) % 3]
    target = labels if multilabel else labels.argmax(1)
    groups = np.arange(300) // 2
    score = "map" if multilabel else "balanced_top1"
    methods, scores = [], {}
    for method, skill in (("weak", 0.3), ("one", 2), ("other", 2), ("old", 1)):
        runs = []
        for seed in range(2):
            logits = torch.randn(300, 3) + skill * labels
            scores.setdefault(method, []).append(Scores(logits, target, groups=groups))
            metrics = {f"test/{score}": scores[method][-1].headline[score].value}
            runs.append({"folder": f"{method}{seed}", "scores": metrics})
            outcomes = Outcomes.of(torch.arange(300), logits, target)
            options = {"split": None, "class_counts": [9] * 3, "thresholds": 0.5, "logged": {}, "groups": groups}
            record_split(runs[-1]["folder"], "test", outcomes, **options)
        methods.append({"method": method, "setting": "", "runs": runs})
    shutil.rmtree("old1")
    methods = with_differences(".", methods)
    verdicts = {method["difference"]["verdict"]: method for method in methods}
    assert verdicts.keys() == {"worse", "best", "tie", "unknown"} and verdicts["unknown"]["method"] == "old"
    expected = paired_difference(scores["weak"], scores[verdicts["best"]["method"]])
    Path("table.csv").write_text(comparison_csv(methods))
    row = rows("table.csv")[0]
    found = [float(row[f"difference{end}"]) for end in ("", "_low", "_high")]
    assert found == pytest.approx(expected[:3], abs=1e-6) and row["verdict"] == "worse"
    assert f"{100 * expected.low:+.1f} to {100 * expected.high:+.1f}" in comparison_markdown(methods)


def test_without_a_test_split_the_scores_are_out_of_fold_and_say_so(lpl):
    photos.folders(splits=TRAIN_ONLY)
    Path("d/train/dog/0.png").rename("d/train/=cat/dog.png")
    printed = lpl(*photos.fit())
    metrics = read("run/metrics.json")
    assert metrics["test/top1"] == metrics["cv/top1"] == pytest.approx(21 / 22)
    assert all(0 <= value <= 1 for value in metrics.values())
    assert "\ncross-validation " in printed and "\ntest " not in printed
    review = rows("run/review.csv")
    assert len(review) == 22 and review[0]["path"].endswith("=cat/dog.png")
    assert (review[0]["label"], review[0]["suggested"]) == ("'=cat", "dog")

    lpl("report", "run")
    page = Path("run/report.html").read_text("utf-8")
    assert "cross-validation on 22 training images" in page and "Cross-validation chose" in page
    assert "image/jpeg" in page and "dog.png" in page
    lpl("report", "run", "--no_images")
    page = Path("run/report.html").read_text("utf-8")
    assert "image/jpeg" not in page and "dog.png" not in page
    shutil.rmtree("d")
    lpl("report", "run")
    assert "have moved" in Path("run/report.html").read_text("utf-8")
    Path("run/images_cv.npz").write_bytes(b"PK\x03\x04 and no more")
    assert "Delete it" in lpl("report", "run", fails=True)


def test_the_frozen_heads_scores_survive_a_resume(lpl):
    photos.multi_label()
    small = ["--data.batch_size=16", "--trainer.max_epochs=2"]
    lpl(*photos.fit("photos_multilabel_adapt"), *small, "--trainer.callbacks+=tests.support.photos.StopAfterOneEpoch")
    before = read("run/details.json")["cv"]
    printed = lpl("fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.accelerator=cpu")
    assert "cv (frozen)" in printed and read("run/details.json")["cv"] == before
    assert before["intervals"]["map"][0] == pytest.approx(read("run/metrics.json")["cv/map"])
    assert rows("run/review.csv") and Path("run/images_cv.npz").is_file()


def test_compare_goes_by_out_of_fold_scores_without_a_test_split(lpl, monkeypatch):
    def in_this_process(command, **_):
        main(command[3:])
        return subprocess.CompletedProcess(command, 0)

    photos.folders(splits=TRAIN_ONLY)
    command = [*photos.fit(command="compare"), "--methods", "ce", "la", "--seeds", "0"]
    monkeypatch.setattr(subprocess, "run", in_this_process)
    assert "Cross-validation scores in percent" in lpl(*command)
    assert {(row["verdict"], row["scored_on"]) for row in rows("run/comparison.csv")} == {
        ("best", "out-of-fold"),
        ("tie", "out-of-fold"),
    }
    lpl("report", "run")
    assert "<strong>ties</strong> with cross-entropy" in Path("run/report.html").read_text("utf-8")

    for path in Path("run").rglob("*.npz"):  # as format 1 left it
        path.unlink()
    comparison = read("run/comparison.json") | {"format_version": 1}
    for method in comparison["methods"]:
        del method["difference"]
    Path("run/comparison.json").write_text(json.dumps(comparison))
    lpl("report", "run")
    printed = lpl(*command)
    assert "unknown" in printed and "Running" not in printed
