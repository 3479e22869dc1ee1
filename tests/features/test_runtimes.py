"""The conversion for OpenVINO, on a tiny transformer that is made to count as large."""

import ctypes
import os
import subprocess
import sys
import threading
import types
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch
import torch.nn.functional as F

from lpl_lightning.data import ScaledPhotos
from lpl_lightning.features import openvino_network, runtimes
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.features.runtimes import FLOAT, INT8, INT8_WITHOUT_VNNI, TORCH
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.readers import read_data
from tests.support import photos
from tests.support.commands import rows
from tests.support.hub_models import save_model

pytestmark = pytest.mark.skipif(not openvino_network.is_installed(), reason="OpenVINO has no wheel here")


@pytest.fixture(autouse=True)
def conversions(monkeypatch):
    """A list that grows with each conversion. All runtimes take the same time."""
    save_model("model")
    photos.folders()
    monkeypatch.setattr(runtimes, "_FEWEST_LINEAR_WEIGHTS", 0)
    monkeypatch.setattr(runtimes, "_core_seconds", lambda encoders, inputs: dict.fromkeys(encoders, 0.25))
    made = []
    convert = openvino_network.convert
    monkeypatch.setattr(openvino_network, "convert", lambda *args: made.append(1) or convert(*args))
    return made


def embed(precision=None, split="train", network=None):
    """Embed as a new run would, and return its Embedder and the features."""
    network = network or TransformersBackbone("model", precision=precision)
    transform = ScaledPhotos().suited_to(network)
    embedder = Embedder(network, transform, Path("features"), device=torch.device("cpu"), dtype=torch.float32)
    return embedder, embedder(read_data("d").splits[split], split)


def by_torch(monkeypatch, precision=None):
    with monkeypatch.context() as patch:
        patch.setattr(openvino_network, "is_installed", lambda: False)
        return embed(precision)


def test_openvino_is_not_used_beside_gdcm(monkeypatch, conversions):
    monkeypatch.setitem(sys.modules, "gdcm", types.ModuleType("gdcm"))
    with pytest.warns(UserWarning, match="GDCM"):
        embedder, _ = embed("int8")
    assert embedder.runtime == TORCH and not conversions


def test_a_forked_child_embeds_with_torch(monkeypatch):
    assert embed("int8")[0].runtime == INT8
    child = os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: child)
    assert runtimes.wanted_runtime(TransformersBackbone("model"), torch.device("cpu"), torch.float32) == TORCH


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's stack_t")
def test_networks_leave_the_stack_for_signals_as_it_is():
    def signal_stack():
        stack = (ctypes.c_size_t * 3)()
        ctypes.CDLL(None).sigaltstack(None, stack)
        return stack[0]

    model = openvino_network.convert(torch.nn.Linear(2, 2), torch.ones(1, 2))
    first = openvino_network.OpenVINONetwork(model, torch.float32)
    before = signal_stack()
    second = openvino_network.OpenVINONetwork(model, torch.float32)
    del first
    del second
    assert signal_stack() == before


def test_runtimes_agree_and_never_share_features(monkeypatch):
    in_float, float_features = embed()
    with torch.inference_mode():
        in_int8, int8_features = embed("int8")
    in_torch, expected = by_torch(monkeypatch)
    runs = [(embedder.runtime, embedder.passes) for embedder in (in_float, in_int8, in_torch)]
    assert runs == [(FLOAT, 21), (INT8, 21), (TORCH, 21)]
    torch.testing.assert_close(float_features, expected, atol=1e-4, rtol=0)
    assert F.cosine_similarity(int8_features, expected).min() > 0.999
    assert (int8_features - expected).abs().max() > 10 * (float_features - expected).abs().max()


def test_one_conversion_serves_runs_at_once_and_later(conversions):
    networks = [TransformersBackbone("model", precision="int8") for _ in range(2)]
    runs = [threading.Thread(target=embed, kwargs={"network": network}) for network in networks]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    embedder, _ = embed("int8")
    assert (embedder.passes, embedder.seconds_per_image(read_data("d").splits["train"])) == (0, 0.25)
    _, expected = embed("int8", "test")
    assert len(conversions) == 1

    (archive,) = Path("features").rglob("*.zip")
    content = bytearray(archive.read_bytes())
    content[-2000] ^= 1
    archive.write_bytes(content)
    for file in embedder.cache.folder.glob("*.npz"):
        file.unlink()
    torch.testing.assert_close(embed("int8", "test")[1], expected)
    assert len(conversions) == 2


@pytest.mark.parametrize("fault", ["not accurate enough", "slower", "failed"])
def test_a_conversion_that_falls_short_is_named_and_not_tried_again(monkeypatch, conversions, fault):
    with monkeypatch.context() as patch:
        if fault == "slower":
            patch.setattr(runtimes, "_core_seconds", lambda encoders, inputs: {INT8: 2, FLOAT: 1, TORCH: 3})
        elif fault == "failed":
            patch.setattr(openvino_network, "convert", lambda *args: 1 / 0)
        else:
            patch.setitem(runtimes._LEAST_COSINE, INT8, 1.1)
            patch.setitem(runtimes._LEAST_COSINE, INT8_WITHOUT_VNNI, 1.1)
        with pytest.warns(UserWarning, match=f"int8 .*{fault}"):
            first, _ = embed("int8")
    conversions.clear()
    with pytest.warns(UserWarning, match=fault):
        second, _ = embed("int8")
    assert first.runtime == second.runtime == (TORCH if fault == "failed" else FLOAT)
    assert (second.passes, conversions) == (0, [])


def test_seven_bit_weights_are_taken_where_they_are_faster_and_stay_near_float32(monkeypatch):
    seconds = {INT8: 2, INT8_WITHOUT_VNNI: 1, FLOAT: 2, TORCH: 3}
    monkeypatch.setattr(runtimes, "_core_seconds", lambda encoders, inputs: {name: seconds[name] for name in encoders})
    embedder, features = embed("int8")
    _, expected = by_torch(monkeypatch)
    assert embedder.runtime == INT8_WITHOUT_VNNI and embedder.cache.folder.name.endswith(INT8_WITHOUT_VNNI)
    assert F.cosine_similarity(features, expected).min() > 0.995 and (features - expected).abs().max() > 1e-4
    assert embed("int8", "test")[0].runtime == INT8_WITHOUT_VNNI


def test_a_conversion_removes_what_a_killed_one_left():
    left = [Path("features/converted/other", name) for name in ("tmpab12/model.bin", ".a.zip.0123abcd.partial")]
    for path in (*left, finished := Path("features/converted/other/a.zip")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("weights")
    embed("int8")
    assert list(finished.parent.iterdir()) == [finished]


def test_features_that_torch_has_cached_stay_in_use(monkeypatch, conversions):
    with pytest.warns(UserWarning, match="int8 needs OpenVINO"):
        by_torch(monkeypatch, "int8")
    embedder, _ = embed()
    assert (embedder.runtime, embedder.passes, conversions) == (TORCH, 0, [])


def test_a_small_network_is_not_converted(monkeypatch, conversions):
    monkeypatch.setattr(runtimes, "_FEWEST_LINEAR_WEIGHTS", 10_000)
    assert (embed("int8")[0].runtime, conversions) == (TORCH, [])


def test_a_checkpoint_follows_int8_and_predicts_without_the_runtime(lpl, monkeypatch):
    lpl(*photos.fit(), "--model.network.precision=int8")
    weights = torch.load("run/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert {weight.dtype for name, weight in weights.items() if name.startswith("network")} == {torch.float32}
    predict = ["predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.predict_root=d/test"]
    lpl(*predict, "--output=fast.csv")
    assert all(path.parent.name.endswith(INT8) for path in Path("cache").rglob("features/*/*.npz"))
    monkeypatch.setattr(openvino_network, "is_installed", lambda: False)
    with pytest.warns(UserWarning, match="int8 needs OpenVINO"):
        lpl(*predict, "--output=plain.csv")
    assert [row["class_1"] for row in rows("fast.csv")] == [row["class_1"] for row in rows("plain.csv")]


CONVERTING = """
import torch
from lpl_lightning.features import openvino_network
model = openvino_network.convert(torch.nn.Linear(2, 2), torch.ones(1, 2))
openvino_network.OpenVINONetwork(model, torch.float32)(torch.ones(1, 2))
import openvino_telemetry
print(openvino_telemetry.calls)
"""
SPY = """
from unittest.mock import MagicMock
Telemetry = MagicMock()
calls = Telemetry.mock_calls
"""


def test_no_telemetry_is_started(tmp_path):
    """A spy takes the place of the telemetry package, so that nothing is sent even if this test fails."""
    Path("spy/openvino_telemetry").mkdir(parents=True)
    Path("spy/openvino_telemetry/__init__.py").write_text(SPY)
    Path("spy/openvino_telemetry/backend.py").write_text("backend_ga4 = None")
    home = tmp_path / "home"
    home.mkdir()
    paths = os.pathsep.join([str(tmp_path / "spy"), str(Path(__file__).parents[2])])
    environment = os.environ | {"PYTHONPATH": paths, "HOME": str(home)}
    printed = subprocess.check_output([sys.executable, "-c", CONVERTING], env=environment, text=True)
    assert printed.strip() == "[]"
    assert not list(home.iterdir())


def test_a_conversion_is_not_reported_where_the_user_has_telemetry_on(monkeypatch):
    openvino = openvino_network.import_openvino()
    spy = MagicMock()
    for name in ("convert_impl", "telemetry_utils", "utils"):
        monkeypatch.setattr(f"openvino.tools.ovc.{name}.tm", spy)
    openvino_network.convert(torch.nn.Linear(2, 2), torch.ones(1, 2))
    assert not spy.mock_calls
    openvino.convert_model(torch.nn.Linear(2, 2), example_input=torch.ones(1, 2))
    assert spy.mock_calls


FIRST_CALLS = """
import os, signal, sys, torch
from lpl_lightning.features import openvino_network
openvino = openvino_network.import_openvino()
torch.set_num_threads(4)
sys.setswitchinterval(1e-6)
for _ in range(30):
    if not os.fork():
        signal.alarm(20)
        image = openvino.opset13.parameter([1, 3, 8, 8], openvino.Type.f32)
        model = openvino.Model([openvino.opset13.relu(image)], [image])
        features = openvino_network.OpenVINONetwork(model, torch.float32)(torch.ones(8, 3, 8, 8))
        os._exit(0 if features.eq(1).all() else 1)
    assert os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It forks")
def test_a_new_process_does_not_hang_on_its_first_batch():
    """Were the first images to go through in several threads, about one process in seven would."""
    assert subprocess.run([sys.executable, "-c", FIRST_CALLS], check=False).returncode == 0
