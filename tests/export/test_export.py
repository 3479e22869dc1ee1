"""Exported files against the models that they came from."""

import importlib.util
import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from lpl_lightning import LPLError, MultiLabelClassifier, SingleLabelClassifier, load
from lpl_lightning.data import DataInfo, open_image
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos
from lpl_lightning.export import export_model, formats
from lpl_lightning.export.writing import ImagesToProbabilities, compare_with_predict
from lpl_lightning.modules import Classifier
from lpl_lightning.networks import Adapters, SmallConvNet, TransformersBackbone
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.utilities.parts import describe
from tests.support import commands, photos, scientific
from tests.support.commands import Flat
from tests.support.hub_models import save_model
from tests.support.training import ROOT

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1" / "single_label" / "checkpoints" / "last.ckpt"
needs_onnx = pytest.mark.skipif(importlib.util.find_spec("onnxscript") is None, reason="needs the extra onnx")


def bound(model, transform, intensity=None):
    model.bind(DataInfo(model.task, ["cat", "dog", "é"], [9, 3, 1], 13, describe(transform), intensity=intensity))
    return model.eval()


def run_the_documented_lines(model, deep=False):
    """Return what the lines define, and the model's own probabilities for their photograph."""
    photos.paint("photo.jpg", [0, 2], np.random.RandomState(0))
    open_image("photo.jpg").resize((40, 25)).save("photo.jpg")
    if deep:
        Image.fromarray((4000 * scientific.shape("ring")).astype(np.uint16)).save("photo.jpg", "TIFF")
    blocks = re.findall(r"```python\n(.*?)```", Path(ROOT, "docs/export.md").read_text("utf-8"), re.DOTALL)
    (code,) = [block for block in blocks if "onnxruntime" in block]
    assert "torch" not in code and "lpl_lightning" not in code
    names = {}
    exec(code, names)
    inputs = model.data_info.build_transform()(open_image("photo.jpg", intensity=model.data_info.intensity))
    return names, model.predict_step(inputs[None], 0)[0].tolist()


@needs_onnx
def test_the_documented_lines_agree_with_a_transformer_that_has_adapters_and_decisions():
    save_model("model")
    model = SingleLabelClassifier(TransformersBackbone("model"), tuning=HeadTuning(), adapters=Adapters(width=2))
    model = bound(model, ScaledPhotos(16, mean=[0.1, 0.5, 0.9]))
    for parameter in model.adapters.parameters():
        torch.nn.init.normal_(parameter)
    model.decision_rule.load({"decisions": {"temperature": 5.0, "learnt_prior": [0.5, 0.3, 0.2]}})
    model.use_prior({"cat": 1, "dog": 2, "é": 7})
    export_model(model, "model.onnx")
    names, expected = run_the_documented_lines(model)
    assert names["probabilities"].tolist() == pytest.approx(expected, abs=1e-4)
    assert names["about"]["class_names"] == ["cat", "dog", "é"] and names["metadata"]["prior"] == "[0.1, 0.2, 0.7]"
    assert names["session"].get_inputs()[0].shape == ["batch", 3, 16, 16]
    assert str(ROOT).encode() not in Path("model.onnx").read_bytes()


@needs_onnx
def test_the_documented_lines_scale_and_crop_a_deep_image_and_use_the_thresholds(capsys):
    model = MultiLabelClassifier(SmallConvNet(widths=[4]), tuning=HeadTuning())
    model = bound(model, CroppedPhotos(8), Intensity([100.0], [3000.0]))
    model.head.neck[0].fit(model.network(torch.randn(13, 3, 8, 8)), torch.ones(13, 3))
    model.decision_rule.load({"decisions": {"thresholds": [1.0, 0.0, 1.0]}})
    export_model(model, "model.onnx")
    capsys.readouterr()
    names, expected = run_the_documented_lines(model, deep=True)
    assert names["probabilities"].tolist() == pytest.approx(expected, abs=1e-4)
    assert capsys.readouterr().out.split()[::2] == ["dog"]


@pytest.mark.filterwarnings("ignore:The correction assumes")
def test_a_checkpoint_of_format_1_becomes_a_program_for_any_batch(lpl):
    lpl("export", "--ckpt_path", FORMAT_1, "--output", "out/model.pt2", "--prior", "balanced")
    extra = {"metadata.json": ""}
    program = torch.export.load("out/model.pt2", extra_files=extra).module()
    model = Classifier.load_from_checkpoint(FORMAT_1).eval()
    model.use_prior("balanced")
    assert json.loads(extra["metadata.json"])["class_names"] == model.data_info.class_names
    for size in (1, 5):
        images = torch.randint(256, (size, 3, 28, 28), dtype=torch.uint8)
        expected = model.predict_step(model.data_info.build_transform().finish(images), 0)
        torch.testing.assert_close(program(images), expected)


def test_a_file_that_disagrees_replaces_nothing(monkeypatch):
    forward = ImagesToProbabilities.forward
    monkeypatch.setattr(ImagesToProbabilities, "forward", lambda self, images: forward(self, images.flip(1)))
    Path("model.pt2").write_text("earlier")
    with pytest.raises(LPLError, match="nothing was written"):
        export_model(bound(SingleLabelClassifier(Flat()), ScaledPhotos(8)), "model.pt2")
    assert [path.read_text() for path in Path().glob("*model*")] == ["earlier"]


def test_bad_requests_are_refused_at_once(lpl, monkeypatch):
    refused = partial(lpl, "export", "--ckpt_path", FORMAT_1, fails=True)
    assert ".pt2" in refused("--output", "model.ckpt")
    assert "--prior" in refused("--prio_r", "balanced")
    monkeypatch.setattr(formats, "_ONNX_PACKAGES", ("not_installed",))
    assert "pip install" in refused()
    with pytest.raises(LPLError, match="trained model"):
        export_model(SingleLabelClassifier(Flat()), "model.pt2")


class MakesTensors(Flat):
    def forward(self, images):
        ramp = torch.arange(3, device=images.device) + torch.tensor([1.0, 2.0, 4.0]).to(images.device)
        return super().forward(images) * ramp


def test_a_program_can_be_moved_to_another_device():
    export_model(bound(SingleLabelClassifier(MakesTensors()), ScaledPhotos(8)), "model.pt2")
    moved = torch.export.load("model.pt2").module().to("meta")
    found = moved(torch.zeros(5, 3, 8, 8, dtype=torch.uint8, device="meta"))
    assert found.is_meta and found.shape == (5, 3)


def numbers_in(agreement):
    return map(float, re.match(r"On (\d+) .* for (\d+) .* up to (\S+)\.", agreement).groups())


def test_the_agreement_of_a_model_of_boxes_is_counted_on_its_boxes(lpl):
    picture = Image.new("RGB", (32, 16), "red")
    picture.paste("blue", (16, 0, 32, 16))
    picture.save("a.png")
    lines = ["image,label,xmin,ymin,xmax,ymax"]
    for top in range(3):
        lines += [f"a.png,red,0,{top},16,16", f"a.png,blue,16,{top},32,16"]
    Path("boxes.csv").write_text("\n".join(lines))
    lpl(*commands.fit("boxes.csv"), "--trainer.max_epochs=1", "--data.crops=true")
    export_model(load("run").module, "model.pt2")
    agreement = compare_with_predict("run/checkpoints/last.ckpt", "model.pt2")
    images, same, difference = numbers_in(agreement)
    assert same == images == 6 and difference < 1e-5


def test_the_agreement_is_counted_on_the_images_of_the_run(lpl):
    lpl(*commands.fit(photos.folders()), "--trainer.max_epochs=1")
    export = ["export", "--ckpt_path=run/checkpoints/last.ckpt", "--output=model.pt2"]
    assert "On 9 held-out images of the run, it gives the same top class as `lpl predict` for 9 " in lpl(*export)

    best = load("run").predict("d/test")["class_1"]
    agreement = compare_with_predict("run/checkpoints/last.ckpt", "model.pt2", prior={"cat": 1, "dog": 1, "owl": 1e9})
    _, same, difference = numbers_in(agreement)
    assert same == (best == "owl").sum() < 9 and difference > 0.3

    Path("d").rename("moved")
    assert "not compared" in lpl(*export)
    assert "On 4 images of moved" in lpl(*export, "--data.root=moved", "--check_images=4")
