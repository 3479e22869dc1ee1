import shlex
from pathlib import Path

import pytest
import torch

from lpl_lightning.runs.results import read_json, read_text_at
from lpl_lightning.utilities import files
from tests.support import layouts
from tests.support.commands import fit, read

CHECKPOINT = "run/checkpoints/last.ckpt"


def test_a_run_lives_at_a_url(lpl, bucket):
    run = f"{bucket}/run"
    checkpoint = f"--ckpt_path={run}/checkpoints/last.ckpt"
    assert f"Saved in {run}" in lpl(*fit(layouts.folders("d"), run), "--trainer.max_epochs=1")
    lpl("fit", f"--config={run}/config.yaml", "--ckpt_path=last", "--trainer.max_epochs=2")
    assert [epoch["epoch"] for epoch in read_json(f"{run}/details.json")["history"]] == [1, 2]
    assert "train/loss" in read_text_at(f"{run}/logs/version_1/metrics.csv")
    lpl("test", checkpoint)
    assert read_json(f"{run}/test/metrics.json") == pytest.approx(read_json(f"{run}/metrics.json"))
    lpl("predict", checkpoint, "--data.root=d/test", f"--output={run}/found.csv")
    assert len(read_text_at(f"{run}/found.csv").splitlines()) == 7
    lpl("report", run)
    lpl(*fit("d", run), "--trainer.max_epochs=0")
    assert "<h1>run</h1>" in read_text_at(f"{run}/previous/1/report.html")
    assert files.is_file(f"{run}/previous/1/checkpoints/last.ckpt")
    assert "gone.ckpt" in lpl("test", f"--ckpt_path={run}/gone.ckpt", fails=True)
    assert [path.name for path in Path().iterdir() if path.name != "cache"] == ["d"]


def test_a_run_without_an_epoch_is_saved_scored_and_can_go_on(lpl):
    fitted_at_once = ["--trainer.max_epochs=0", "--trainer.callbacks=tests.support.commands.SetBias"]
    lpl(*fit(layouts.folders("d")), *fitted_at_once, "--data.val_fraction=0.3")
    metrics = read("run/metrics.json")
    assert read("run/details.json")["test"]["per_class"] == [0, 0, 1] and "val/balanced_top1" in metrics
    assert torch.load(CHECKPOINT)["global_step"] == 0 and Path("run/config.yaml").is_file()
    lpl("test", "--ckpt_path", CHECKPOINT)
    assert read("run/test/metrics.json").items() <= metrics.items()
    lpl("report", "run")
    lpl("fit", "--ckpt_path", CHECKPOINT, "--trainer.max_epochs=1")
    assert [epoch["epoch"] for epoch in read("run/details.json")["history"]] == [1]


@pytest.mark.parametrize("callback", ["EarlyStopping", "ModelCheckpoint"])
def test_an_unknown_monitor_gets_the_logged_names(lpl, callback):
    watching = [f"--trainer.callbacks={callback}", "--trainer.callbacks.monitor=val_loss"]
    (line,) = lpl(*fit(layouts.folders("d")), *watching, "--data.val_fraction=0.3", fails=True).splitlines()
    assert f"{callback} monitors val_loss" in line and "val/loss" in line and "val/top1" in line


def test_the_best_checkpoint_is_named_and_kept_with_its_run(lpl):
    best = ["--trainer.callbacks=ModelCheckpoint", "--trainer.callbacks.monitor=val/loss"]
    output = lpl(*fit(layouts.folders("d")), *best, "--trainer.callbacks.save_last=true", "--data.val_fraction=0.3")
    (line,) = (line for line in output.splitlines() if "Best val/loss" in line)
    path = Path(shlex.split(line.partition("--ckpt_path")[2])[0])
    losses = [epoch["val/loss"] for epoch in read("run/details.json")["history"]]
    assert path.parent.samefile("run/checkpoints") and torch.load(path)["epoch"] == losses.index(min(losses))
    assert torch.load(CHECKPOINT)["epoch"] == 2 and not list(Path("run/logs").rglob("*.ckpt"))
    lpl(*fit(), "--trainer.max_epochs=0")
    assert files.names_in("run/checkpoints") == ["last.ckpt"]
    assert files.names_in("run/previous/1/checkpoints") == [path.name, "last.ckpt", "latest.ckpt"]


def test_a_finished_model_is_kept_when_its_run_goes_on_with_changed_data(lpl):
    lpl(*fit(layouts.folders("d")), "--trainer.max_epochs=1")
    finished = {name: Path("run", name).read_bytes() for name in ("checkpoints/last.ckpt", "metrics.json")}
    layouts.image("d/train/owl/0.png", 1)
    lpl(*fit(), "--ckpt_path=last", "--trainer.max_epochs=2")
    assert {name: Path("run/previous/1", name).read_bytes() for name in finished} == finished
    assert torch.load(CHECKPOINT)["epoch"] == 1
