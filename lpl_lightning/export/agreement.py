"""How far an exported file agrees with ``lpl predict``, which may compute in bf16 or int8, on real images."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torchvision.transforms.v2.functional import pil_to_tensor

from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.fitting import spread
from lpl_lightning.data.priors import Prior
from lpl_lightning.export.formats import format_for
from lpl_lightning.modules import Classifier
from lpl_lightning.prediction.trained_model import TrainedModel, load
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError
from lpl_lightning.utilities.messages import quietly
from lpl_lightning.utilities.parts import rebuild
from lpl_lightning.utilities.progress import progress


@dataclass(frozen=True)
class Agreement:
    """Of ``images`` that come from ``origin``, ``same`` get the same top class, or the same set of labels."""

    images: int
    origin: str
    same: int
    largest_difference: float
    multilabel: bool

    def __str__(self) -> str:
        answer = "labels" if self.multilabel else "top class"
        text = (
            f"On {self.images} {self.origin}, it gives the same {answer} as `lpl predict` for {self.same} "
            f"({self.same / self.images:.1%}), and probabilities differ by up to {self.largest_difference:.2g}."
        )
        if self.same < self.images:
            text += " The file computes in float32. Where the run used bf16 or int8, close calls can go either way."
        return text


def compare_with_predict(
    checkpoint: str, exported: str, *, images: str | None = None, count: int = 200, prior: Prior | None = None
) -> Agreement:
    """Run both on up to ``count`` images. An LPLError says why there are none to be had.

    Args:
        checkpoint: What was exported.
        exported: The ``.onnx`` or ``.pt2`` file.
        images: A folder or list of images. None takes the run's test images, or else its training images.
        count: How many, from all over them.
        prior: The one that the file was exported with.
    """
    trained = load(checkpoint)
    info = trained.module.data_info
    assert info is not None
    with quietly():
        if images is None:
            split, origin = _images_of_the_run(trained)
        else:
            split, origin = read_prediction_data(images, None, info.intensity).splits["predict"], f"images of {images}"
        with files.open_binary(exported) as file:
            run = format_for(exported).load(file.read())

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


def _agreement(found: torch.Tensor, expected: torch.Tensor, model: Classifier, origin: str) -> Agreement:
    multilabel = model.task == "multi_label"
    if multilabel:
        fitted = model.decision_thresholds()
        thresholds = 0.5 if fitted is None else fitted.float().cpu()
        same = ((found >= thresholds) == (expected >= thresholds)).all(1)
    else:
        same = found.argmax(1) == expected.argmax(1)
    return Agreement(len(found), origin, int(same.sum()), float((found - expected).abs().max()), multilabel)
