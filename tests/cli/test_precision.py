import warnings
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch.accelerators import CUDAAccelerator

from lpl_lightning.runs.configs import find_config, read_yaml
from lpl_lightning.runs.shipped import shipped_names
from lpl_lightning.utilities import hardware
from tests.support import layouts
from tests.support.commands import fit


@pytest.mark.parametrize(
    ("configured", "flag", "native", "used"),
    [
        ("auto", None, True, "bf16-mixed"),
        ("auto", None, False, "32-true"),
        ("auto", "32", True, "32"),
        ("64-true", "auto", False, "32-true"),
        ("bf16-mixed", None, False, "bf16-mixed"),
    ],
)
def test_auto_takes_bf16_only_where_it_is_native(lpl, monkeypatch, configured, flag, native, used):
    monkeypatch.setattr(hardware, "cpu_has_bf16", lambda: native)
    Path("own.yaml").write_text(f"trainer: {{precision: {configured}}}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lpl(*fit(layouts.folders("d")), "--config=own.yaml", *([f"--trainer.precision={flag}"] if flag else []))
    assert str(yaml.safe_load(Path("run/config.yaml").read_text())["trainer"]["precision"]) == used
    assert any("no bf16" in str(each.message) for each in caught) == (used == "bf16-mixed" and not native)


@pytest.mark.parametrize(("accelerator", "used"), [("auto", "32-true"), ("gpu", "32-true"), ("cpu", "bf16-mixed")])
def test_auto_asks_the_device_that_will_train(monkeypatch, accelerator, used):
    monkeypatch.setattr(hardware, "cpu_has_bf16", lambda: True)
    monkeypatch.setattr(CUDAAccelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: including_emulation)
    assert hardware.fastest_precision(accelerator) == used


@pytest.mark.skipif(not Path("/proc/cpuinfo").is_file(), reason="needs Linux")
def test_the_processor_check_agrees_with_the_kernel():
    assert hardware.cpu_has_bf16() == bool({"avx512_bf16", "bf16"} & set(Path("/proc/cpuinfo").read_text().split()))


def test_no_shipped_config_forces_bf16():
    assert {read_yaml(find_config(name)).get("trainer", {}).get("precision") for name in shipped_names()} == {
        None,
        "auto",
    }
