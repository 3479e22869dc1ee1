import gc
import os
from pathlib import Path

import fsspec
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # some tests import ONNX Runtime themselves


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not look at it during the tests."""
    gc.freeze()


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test gets a working folder, empty caches, one thread and a seed, and leaves the environment as it was."""
    environment = dict(os.environ)
    monkeypatch.chdir(tmp_path)
    os.environ.update(XDG_CACHE_HOME=str(tmp_path / "cache"), TORCH_HOME=str(tmp_path / "torch"), OMP_NUM_THREADS="1")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture(autouse=True)
def unpatched_loaders():
    """Lightning patches these classes while it asks for a loader, and leaves them so if that raises an error."""
    before = {kind: dict(vars(kind)) for kind in (DataLoader, BatchSampler)}
    yield
    for kind, attributes in before.items():
        for name in ("__init__", "__setattr__", "__delattr__"):
            for patched in {name, f"__old{name}"} & vars(kind).keys():
                delattr(kind, patched)
            if name in attributes:
                setattr(kind, name, attributes[name])


@pytest.fixture
def lpl(capsys):
    """Run the command line in this process and return what it printed. ``fails`` expects a short error instead."""
    from lpl_lightning.cli import main

    def run(*args, fails=False):
        capsys.readouterr()
        if not fails:
            main([str(arg) for arg in args])
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        message = capsys.readouterr().err
        message = message[message.index("lpl: error:") :]
        assert stop.value.code == 1
        assert len(message.splitlines()) <= 2 and "Traceback" not in message, message
        return message

    return run


@pytest.fixture
def bucket():
    """The URL of an empty folder in fsspec's memory file system. Nothing meant for it may reach the local disk."""
    yield "memory://bucket"
    memory = fsspec.filesystem("memory")
    memory.store.clear()
    memory.pseudo_dirs[:] = [""]
    assert not list(Path().rglob("memory:*")) and not Path("bucket").exists()
