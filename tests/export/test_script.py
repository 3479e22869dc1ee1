"""The script beside an ONNX file, against ``load(...).predict``."""

import ast
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from lpl_lightning import LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.data import CroppedPhotos, DataInfo, ScaledPhotos
from lpl_lightning.data.images import Intensity
from lpl_lightning.export import export_model
from lpl_lightning.export.script import script_for
from lpl_lightning.prediction.trained_model import TrainedModel
from lpl_lightning.utilities.files import as_text_cell
from lpl_lightning.utilities.parts import describe
from tests.support import layouts, scientific
from tests.support.commands import Flat, rows

pytest.importorskip("onnxscript")

NAMES = ["=1+1", 'a "b",\nc', "é'''{x}"]
WITHOUT_TORCH = (
    "import runpy, sys; sys.modules.update(torch=None, lpl_lightning=None); del sys.argv[0];"
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


def run_script(*args):
    command = [sys.executable, "-c", WITHOUT_TORCH, "out/model_predict.py", *args]
    return subprocess.run(command, capture_output=True, text=True)


def photographs():
    for label, name in enumerate(["b/1.png", "b/10.jpg", "a.bmp", ".hidden/2.png"]):
        layouts.image(f"d/{name}", label, size=(90, 70))


def scans():
    scientific.folders(scientific.five_channels, count=1)
    scientific.dicom("d/scan.dcm", (4000 * scientific.shape("ring")).astype(np.uint16), "MONOCHROME1")


@pytest.mark.parametrize(
    ("kind", "transform", "intensity", "write"),
    [
        (MultiLabelClassifier, CroppedPhotos(8), None, photographs),
        (SingleLabelClassifier, ScaledPhotos(8), Intensity([100.0], [3000.0], [1]), scans),
    ],
)
def test_the_script_writes_what_predict_does(kind, transform, intensity, write):
    write()
    model = kind(Flat())
    model.bind(DataInfo(model.task, NAMES, [9, 3, 1], 13, describe(transform), intensity=intensity))
    export_model(model, "out/model.onnx", script=True)
    expected = TrainedModel(model, None, torch.device("cpu"), torch.float32).predict("d").astype(object).fillna("")

    touched = onnx.load("out/model.onnx")
    touched.metadata_props.add(key="another tool", value="no JSON")
    onnx.save(touched, "out/model.onnx")
    Path("d/broken.png").write_text("no image")
    result = run_script("d")
    assert result.returncode == 1 and "broken.png" in result.stderr and "Traceback" not in result.stderr
    for found, row in zip(rows("predictions.csv"), expected.to_dict("records"), strict=True):
        assert list(found) == list(row)
        for column, cell in row.items():
            if isinstance(cell, str):
                assert found[column] == as_text_cell(cell)
            else:
                assert float(found[column]) == pytest.approx(cell, abs=1e-5)
    assert "exists already" in run_script("d").stderr


@pytest.mark.parametrize("intensity", [None, {"low": [0], "high": [1]}])
def test_the_script_declares_what_it_imports_and_defines_each_name_once(intensity):
    text = script_for("model.onnx", {"resize": {}, "intensity": intensity})
    block = text.split("# ///")[1].removeprefix(" script").replace("# ", "")
    declared = {entry.split(">")[0] for entry in tomllib.loads(block)["dependencies"]}
    tree = ast.parse(text)
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    imported = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert {name.replace("PIL", "pillow") for name in imported - sys.stdlib_module_names} <= declared
    assert "torch" not in declared
    named = [node.targets[0] if isinstance(node, ast.Assign) else node for node in tree.body]
    names = Counter(getattr(node, "name", None) or getattr(node, "id", node) for node in named)
    assert max(names.values()) == 1


def test_a_script_of_the_users_own_is_not_replaced():
    Path("model_predict.py").write_text("mine")
    for output, cause in (("model.onnx", "exists and differs"), ("model.pt2", "must end in .onnx")):
        with pytest.raises(LPLError, match=cause):
            script_for(output, {"resize": {}, "intensity": None})
