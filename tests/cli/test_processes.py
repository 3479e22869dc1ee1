"""The command line under real launchers, and under SIGKILL."""

import signal
from pathlib import Path

import pytest
import torch

from tests.support import layouts
from tests.support.commands import fit, read, rows
from tests.support.processes import finish, free_port, start, torchrun
from tests.support.training import assert_same_state

LPL = ["-m", "lpl_lightning"]
DATA = {"train": {"cat": 9, "dog": 4, "owl": 2}, "val": {"cat": 2, "owl": 1}, "test": {"cat": 2, "dog": 2, "owl": 1}}
NO_BATCH_NORM = ["--model.network=tests.support.commands.Smooth", "--data.drop_last=false"]


def arguments(folder):
    return [*(arg for arg in fit(folder=folder) if "widths" not in arg), *NO_BATCH_NORM]


def weights(folder):
    return torch.load(f"{folder}/checkpoints/last.ckpt")["state_dict"]


@pytest.mark.parametrize("launcher", ["ddp", "ddp_spawn", "torchrun", "two_nodes"])
def test_two_processes_give_the_result_of_one(lpl, launcher):
    layouts.folders("d", DATA)
    lpl(*arguments("one"))
    command = [*LPL, *arguments("two"), f"--trainer.strategy={'ddp_spawn' if launcher == 'ddp_spawn' else 'ddp'}"]
    if launcher == "two_nodes":
        port, command = str(free_port()), [*command, "--trainer.num_nodes=2", "--trainer.devices=1"]
        nodes = [start(*command, NODE_RANK=str(node), MASTER_PORT=port) for node in range(2)]
        output = "".join(map(finish, nodes))
    else:
        output = finish(start(*(torchrun() if launcher == "torchrun" else []), *command, "--trainer.devices=2"))
    assert_same_state(weights("two"), weights("one"), 1e-5)
    assert read("two/metrics.json") == pytest.approx(read("one/metrics.json"), abs=1e-5)
    assert output.count("Saved in two") == 1 and not Path("two/previous").exists()


def test_predictions_come_out_once_each_and_in_order(lpl):
    layouts.folders("d", DATA)
    lpl(*fit())
    command = ["predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.root=d/test", "--top_k=1"]
    lpl(*command, "--output=one.csv")
    finish(start(*LPL, *command, "--output=two.csv", "--trainer.accelerator=cpu", "--trainer.devices=2"))
    one, two = ([(row["path"], row["class_1"]) for row in rows(name)] for name in ("one.csv", "two.csv"))
    assert one == two and len(two) == 5


def test_a_kill_in_the_middle_of_a_save_loses_one_epoch_and_changes_nothing(lpl):
    layouts.folders("d", DATA)
    options = [
        "--config=method/isda",
        "--config=method/autoaugment",
        "--model.head=NeckHead",
        "--model.loss=DisturbLabel",
    ]
    options += ["--data.num_workers=1", "--ckpt_path=last"]
    lpl(*fit(folder="whole"), *options)
    finish(start(*LPL, *fit(), *options, "--trainer.callbacks+=tests.support.commands.Kill"), -signal.SIGKILL)
    assert torch.load("run/checkpoints/last.ckpt")["epoch"] == 0
    lpl(*fit(), *options)
    assert_same_state(weights("run"), weights("whole"), 0)
    code = {"code": None}  # the killed run also recorded the file of the callback that killed it
    assert read("run/details.json") | code == read("whole/details.json") | code
    assert [path.name for path in Path("run/checkpoints").iterdir()] == ["last.ckpt"]
