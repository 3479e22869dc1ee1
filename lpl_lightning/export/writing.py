"""What an exported file computes, and what it says about itself."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.data import DataInfo
from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos, Transform
from lpl_lightning.export.formats import format_for
from lpl_lightning.export.script import script_for, script_path
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.logits import logits_of
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, first_line
from lpl_lightning.utilities.messages import quietly
from lpl_lightning.version import __version__

_RESIZING: dict[Any, dict[str, Any]] = {
    Transform.resize: {"resample": "bilinear", "centre_crop": None},
    ScaledPhotos.resize: {"resample": "bicubic", "centre_crop": None},
    CroppedPhotos.resize: {"resample": "bilinear", "centre_crop": 7 / 8},
}
_TOLERANCE = 1e-3
_RELATIVE_TOLERANCE = 0.02  # a model that is sure of itself hides a fault in its small probabilities
_SMALLEST_COMPARED = 1e-4


class ImagesToProbabilities(nn.Module):
    """Turns uint8 images (B, 3, H, W) into probabilities (B, C), with nothing in it that only training needs."""

    def __init__(self, model: Classifier, info: DataInfo, transform: Transform) -> None:
        super().__init__()
        self.network = model.inference_network()
        self.normalise = transform.finish
        self.probabilities = model.probabilities
        self.calibration = model.decision_rule.calibration(info.class_counts).float()
        self.num_classes = len(info.class_names)

    def forward(self, images: Tensor) -> Tensor:
        logits = logits_of(self.network(self.normalise(images)))
        logits = logits.reshape(-1, self.num_classes)  # a network may have squeezed its one logit
        return self.probabilities(self.calibration(logits))


def metadata_of(model: Classifier, info: DataInfo, transform: Transform) -> dict[str, Any]:
    """Return what a user of the file must know, as plain data."""
    rule = model.decision_rule
    thresholds = model.decision_thresholds()
    if thresholds is None and info.task == "multi_label":
        thresholds = torch.full((len(info.class_names),), 0.5)
    own_rule: dict[str, Any] = {"resample": None, "centre_crop": None, "custom": type(transform).__name__}
    return {
        "task": info.task,
        "class_names": info.class_names,
        "thresholds": None if thresholds is None else thresholds.tolist(),
        "resize": {"size": transform.size} | _RESIZING.get(type(transform).resize, own_rule),
        "intensity": info.intensity and asdict(info.intensity),
        "crops": info.crops,
        "temperature": rule.fitted("temperature"),
        "prior": None if rule.prior is None else rule.prior.tolist(),
        "library_version": __version__,
    }


def export_model(model: Classifier, output: files.Location, *, script: bool = False) -> float:
    """Write the model, with its normalisation, temperature and prior, as ``.onnx`` or ``.pt2``. It computes in float32.

    The file takes uint8 images (B, 3, H, W) at the input size and gives probabilities (B, C). If it does not agree
    with the model, nothing is written.

    Args:
        model: A trained classifier.
        output: The file to write.
        script: Also write ``NAME_predict.py`` beside ``NAME.onnx``: it turns a folder into a CSV, without torch.

    Returns:
        The largest difference between the file's probabilities and the model's, on trial images.
    """
    output = files.expand(output)
    file_format = format_for(output)
    if files.is_dir(output):
        raise LPLError(f"{output} is a folder. Name a file.")
    info = model.data_info
    if info is None:
        raise LPLError("Only a trained model can be exported. Fit it, or use load_from_checkpoint.")
    if info.transform is None:
        raise LPLError(
            "The model was trained on ready-made inputs, so it is not known how to prepare an image for it.\n"
            "Pass model.inference_network() to torch.export.export, with an input of your own."
        )
    transform = info.build_transform()
    metadata = metadata_of(model, info, transform)
    script_text = script_for(output, metadata) if script else None
    model = copy.deepcopy(model).cpu().float().eval().requires_grad_(False)
    images = _trial_images(transform.size)
    with torch.no_grad():  # this also fills the transform's cache, which must not get the tracer's stand-ins
        expected = model.probabilities(model.decided_logits(model(transform.finish(images))))

    try:
        with quietly():  # the exporters report on their own internals
            graph = ImagesToProbabilities(model, info, transform).eval()
            any_batch = [{0: torch.export.Dim.AUTO}]
            program = torch.export.export(graph, (images[:2].clone(),), dynamic_shapes=any_batch, strict=False)
            content = file_format.dump(program, metadata)
            difference = _check(file_format.load(content), images, expected)
    except LPLError:
        raise
    except Exception as error:  # the tracer, the converter and the runtime each have errors of their own
        raise LPLError(
            f"{type(model.network).__name__} could not be exported ({first_line(error)}).\n"
            "Its forward must not branch on values or on len(batch). If only ONNX fails, try .pt2."
        ) from error
    with files.atomic_write(output) as file:
        file.write(content)
    if script_text is not None:
        files.write_text(script_path(output), script_text)
    return difference


def _trial_images(size: int) -> Tensor:
    """Return three images of coloured patches with some grain."""
    random = torch.Generator().manual_seed(0)
    patches = F.interpolate(torch.rand(3, 3, 4, 4, generator=random), size=size, mode="bilinear")
    grain = torch.rand(3, 3, size, size, generator=random)
    return (215 * patches + 40 * grain).to(torch.uint8)


def _check(run: Callable[[Tensor], Tensor], images: Tensor, expected: Tensor) -> float:
    """Run batches of other sizes than the traced one, and return the largest difference."""
    with torch.no_grad():
        found = torch.cat([run(images), run(images[:1])])
    expected = torch.cat([expected, expected[:1]])
    differences = (found - expected).abs()
    allowed = (_RELATIVE_TOLERANCE * expected.clamp_min(_SMALLEST_COMPARED)).clamp_max(_TOLERANCE)
    if not (differences <= allowed).all():
        raise LPLError(
            f"The exported model's probabilities differ from the checkpoint's by {differences.max():.2g}, so nothing "
            "was written.\nTry the other format, .onnx or .pt2."
        )
    return float(differences.max())
