"""What an exported file computes and says about itself, and how far it agrees with the model."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms.v2.functional import pil_to_tensor

from lpl_lightning.data import DataInfo, ImageDataModule
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.fitting import spread
from lpl_lightning.data.info import Prior
from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos, Transform
from lpl_lightning.export.formats import format_for
from lpl_lightning.export.script import script_for, script_path
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.logits import logits_of
from lpl_lightning.prediction.trained_model import TrainedModel, load
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, explaining, quietly
from lpl_lightning.utilities.parts import rebuild
from lpl_lightning.utilities.progress import progress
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
    info = model.known_data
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

    # The exporters report on their own internals, and each has errors of its own.
    cure = "Its forward must not branch on values or on len(batch). If only ONNX fails, try .pt2."
    with explaining(Exception, f"{type(model.network).__name__} could not be exported", cure), quietly():
        graph = ImagesToProbabilities(model, info, transform).eval()
        any_batch = [{0: torch.export.Dim.AUTO}]
        program = torch.export.export(graph, (images[:2].clone(),), dynamic_shapes=any_batch, strict=False)
        content = file_format.dump(program, metadata)
        difference = _check(file_format.load(content), images, expected)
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


def compare_with_predict(
    checkpoint: str, exported: str, *, images: str | None = None, count: int = 200, prior: Prior | None = None
) -> str:
    """Say how far the two agree on up to ``count`` images. An LPLError says why there are none to be had.

    Args:
        checkpoint: What was exported.
        exported: The ``.onnx`` or ``.pt2`` file.
        images: A folder or list of images. None takes the run's test images, or else its training images.
        count: How many, from all over them.
        prior: The one that the file was exported with.
    """
    trained = load(checkpoint)
    info = trained.module.known_data
    with quietly():
        if images is None:
            split, origin = _images_of_the_run(trained)
        else:
            split, origin = read_prediction_data(images, None, info.intensity).splits["predict"], f"images of {images}"
        run = format_for(exported).load(files.read_bytes(exported))

    if info.intensity is not None and info.intensity.channels:  # a crop that has been made RGB has lost its channels
        split = replace(split, crops=None)
    are_files = split.has_files and split.crops is None
    transform = info.build_transform()
    inputs: list[Any] = []
    found = []
    chosen = spread(len(split), count)
    with torch.no_grad(), progress("Comparing with lpl predict", len(chosen), "images", show=True) as bar:
        for image in chosen:
            with suppress(UnreadableImageError):
                picture = raw_image(split, image, 2 * transform.size)
                found.append(run(pil_to_tensor(transform.resize(picture))[None].contiguous())[0])
                inputs.append(split.name(image) if are_files else picture)
            bar.advance(1)
    if not found:
        raise LPLError(f"None of the {origin} can be read, such as {split.name(0)}.")
    with quietly():
        table = trained.predict(inputs, prior=prior, threshold=0)
    return _agreement(torch.stack(found), _probabilities(table, info.class_names), trained.module, origin)


def _images_of_the_run(trained: TrainedModel) -> tuple[Split, str]:
    data = rebuild(trained.stored_data)
    if not isinstance(data, ImageDataModule):
        raise LPLError("The checkpoint does not say where its images are.")
    data.bad_files = "unchecked"
    data.served_model = trained.module
    data.setup("test")
    if "test" in data.splits:
        return data.splits["test"], "held-out images of the run"
    return data.splits["train"], "training images"


def _probabilities(table: Any, class_names: list[str]) -> torch.Tensor:
    """Return (N, C) from a table of predictions that lists every class."""
    place_of = {name: place for place, name in enumerate(class_names)}
    places = table.filter(regex=r"^class_\d+$").map(place_of.get).to_numpy(int)
    listed = torch.tensor(table.filter(regex=r"^probability_\d+$").to_numpy("float32"))
    return torch.zeros_like(listed).scatter(1, torch.tensor(places), listed)


def _agreement(found: Tensor, expected: Tensor, model: Classifier, origin: str) -> str:
    answer = "top class"
    is_same = found.argmax(1) == expected.argmax(1)
    if model.task == "multi_label":
        answer = "labels"
        fitted = model.decision_thresholds()
        thresholds = 0.5 if fitted is None else fitted.float().cpu()
        is_same = ((found >= thresholds) == (expected >= thresholds)).all(1)
    text = (
        f"On {len(found)} {origin}, it gives the same {answer} as `lpl predict` for {int(is_same.sum())} "
        f"({is_same.float().mean():.1%}), and probabilities differ by up to {(found - expected).abs().max():.2g}."
    )
    if not is_same.all():
        text += " The file computes in float32. Where the run used bf16 or int8, close calls can go either way."
    return text
