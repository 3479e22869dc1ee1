import hashlib
import json
import statistics
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from lpl_lightning import LPLError, __version__
from lpl_lightning.cli import main
from lpl_lightning.runs import trials
from lpl_lightning.runs.comparison import settings_by_method
from lpl_lightning.runs.tables import comparison_tex
from lpl_lightning.utilities import files, progress
from tests.support import layouts
from tests.support.commands import TINY, read, rows
from tests.support.training import ROOT

COMPARE = ["compare", "--config=quickstart", "--data.root=d", "--output=out", *TINY]


def test_survives_a_failure_and_resumes(lpl, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    layouts.folders("d")
    Path("=mine.yaml").write_text("model: {perturbation: NoSuchMethod}")
    command = [*COMPARE, "--methods", "ce", "=mine.yaml", "--seeds", "3", "--jobs=2"]
    assert "1 run(s) failed" in lpl(*command, fails=True)
    assert [row["seeds"] for row in rows("out/comparison.csv")] == ["1", "0"]
    finished = Path("out/ce/seed_3/metrics.json").stat().st_mtime_ns
    Path("=mine.yaml").write_text("extends: method/la")
    assert "Running 1 run" in lpl(*command)
    assert [(row["method"], row["seeds"]) for row in rows("out/comparison.csv")] == [("ce", "1"), ("'=mine.yaml", "1")]
    assert Path("out/ce/seed_3/metrics.json").stat().st_mtime_ns == finished
    assert "other settings" in lpl(*command, "--trainer.max_epochs=9", fails=True)


def in_this_process(command, **_):
    main(command[3:])
    return subprocess.CompletedProcess(command, 0)


def test_says_when_validation_stands_in_for_the_test_split(lpl, monkeypatch):
    monkeypatch.setattr(subprocess, "run", in_this_process)
    layouts.folders("d", {"": {"cat": 8, "dog": 4}})
    lpl(*COMPARE, "--methods", "ce", "--seeds", "0", "--data.val_fraction=0.2")
    assert "validation split stands in" in Path("out/comparison.md").read_text()


def test_chooses_on_validation_data_and_reports_mean_and_deviation(lpl, monkeypatch):
    monkeypatch.setattr(subprocess, "run", in_this_process)
    layouts.folders("d")
    command = [*COMPARE, "--methods", "focal+la", "--seeds", "0", "1", "--grid=la:model.perturbation.strength=60,1"]
    lpl(*command)
    assert sorted(str(path.parent) for path in Path("out").rglob("metrics.json")) == [
        f"out/focal+la/strength={setting}" for setting in ("1/seed_0", "1/seed_1", "60/seed_0")
    ]
    loser = Path("out/focal+la/strength=60/seed_0/metrics.json")
    loser.write_text('{"val/balanced_top1": 0.01, "test/top1": 1.0, "test/balanced_top1": 1.0}')
    output, (row,) = lpl(*command), rows("out/comparison.csv")
    scores = [read(f"out/focal+la/strength=1/seed_{seed}/metrics.json")["test/ece"] for seed in (0, 1)]
    mean, deviation = statistics.mean(scores), statistics.stdev(scores)
    assert row["setting"] == "strength=1"
    assert (float(row["ece_mean"]), float(row["ece_std"])) == pytest.approx((mean, deviation), abs=1e-6)
    assert f"{100 * mean:.1f} ± {100 * deviation:.1f}" in Path("out/comparison.md").read_text() in output
    assert "stands in" not in Path("out/comparison.md").read_text()
    chosen, grid = Path("out/comparison.tex").read_text().split("% Every setting")
    assert rf"\textbf{{{100 * mean:.1f} $\pm$ {100 * deviation:.1f}}}" in chosen and "strength=60" not in chosen
    assert "focal+la & strength=60 & 1.0 & \\textbf{100.0}" in grid and "& chosen" in grid and "strength=60" in output
    assert "micro" not in output + chosen and row["micro_f1_mean"] == row["top1_mean"]
    lpl("report", "out")
    assert "focal+la" in Path("out/report.html").read_text()


def test_grids_multiply_per_method():
    settings = settings_by_method(["ce", "la"], ["la:--a=1,2", "b=x,null"])
    assert settings["ce"] == [{"b": "x"}, {"b": "null"}] and len(settings["la"]) == 4
    with pytest.raises(LPLError, match="--methods has none"):
        settings_by_method(["ce"], ["lpl:a=1,2"])


def test_a_comparison_at_a_url_shows_progress_and_resumes(lpl, bucket, monkeypatch):
    seen = []
    monkeypatch.setattr(progress.Progress, "_write_status", lambda self: seen.append(str(self.status())))
    layouts.folders("d")
    command = [*COMPARE, f"--output={bucket}", "--methods", "ce", "--seeds", "0", "--trainer.max_epochs=1"]
    assert "[1/1] ce/seed_0: done" in lpl(*command) and "Running" not in lpl(*command)
    assert "Epoch 1: 3/3 steps, 00:00 left" in seen and "Testing: 2/2 batches, 00:00 left" in seen
    assert {"metrics.json", "output.log", "settings.json"} <= set(files.names_in(f"{bucket}/ce/seed_0"))
    assert files.names_in(bucket) == ["ce", "comparison.csv", "comparison.json", "comparison.md", "comparison.tex"]
    assert [path.name for path in Path().iterdir() if path.name != "cache"] == ["d"]


@pytest.mark.parametrize("terminal", [False, True])
def test_the_display_shows_each_trial_and_the_time_left(capsys, monkeypatch, terminal):
    clock = SimpleNamespace(seconds=0)
    monkeypatch.setattr(trials, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    display = trials.TrialDisplay(total=5, jobs=2)
    display.start("a", Path("a.json"))
    display.start("b", Path("b.json"))
    assert display.lines() == ["0/5 runs finished", "  a: starting", "  b: starting"]
    status = {"description": "Embedding", "done": 4, "total": 10, "unit": "images", "seconds_left": 60}
    Path("a.json").write_text(json.dumps(status))
    clock.seconds = 40
    display.refresh()
    display.refresh()
    shown = capsys.readouterr().err
    lines = ["0/5 runs finished, about 04:20 left", "  a: Embedding: 4/10 images, 01:00 left", "  b: starting"]
    assert all(line in shown for line in lines)
    assert "\r" in shown if terminal else shown.splitlines() == lines
    display.finish("a", None)
    assert display.lines()[0] == "1/5 runs finished, about 01:20 left"


def test_the_tex_table_has_escaped_names_and_the_best_in_bold():
    def method(name, top1, ece):
        return {"method": name, "setting": "", "runs": [{"scores": {"test/top1": top1, "test/ece": ece}}]}

    text = comparison_tex([method("la+lab/my_100%.yaml", 0.5, 0.1), method(r"[a]&\input{b}", 0.75, 0.2)])
    assert [line for line in text.splitlines() if not line.startswith("%")] == [
        *(r"\begin{tabular}{lrr}", r"\toprule", r"method & top-1 & ECE \\", r"\midrule"),
        r"la+my\_100\% & 50.0 & \textbf{10.0} \\",
        r"{[}a{]}\&\textbackslash{}input\{b\} & \textbf{75.0} & 20.0 \\",
        *(r"\bottomrule", r"\end{tabular}"),
    ]


def test_a_changed_file_of_ones_own_method_is_named(lpl, monkeypatch):
    monkeypatch.setattr(subprocess, "run", in_this_process)
    monkeypatch.syspath_prepend(Path().resolve())
    layouts.folders("d")
    code = "from lpl_lightning.perturbations import LogitAdjustment\nclass Mine(LogitAdjustment): ...\n"
    Path("my_method.py").write_text(code)
    members = "[{class_path: my_method.Mine}, {class_path: LPL}]"
    Path("mine.yaml").write_text(
        f"model: {{perturbation: {{class_path: Compose, init_args: {{perturbations: {members}}}}}}}"
    )
    command = [*COMPARE, "--methods", "mine.yaml", "--seeds", "0", "--trainer.max_epochs=1"]
    assert "| mine " in lpl(*command) and "Running" not in lpl(*command)
    details = read("out/mine/seed_0/details.json")
    assert details["library_version"] == __version__
    assert details["code"] == {str(Path("my_method.py").resolve()): hashlib.sha256(code.encode()).hexdigest()}
    Path("my_method.py").write_text(code + "Mine.task = None\n")
    assert "my_method.py has changed" in lpl(*command, fails=True)
