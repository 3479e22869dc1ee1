"""What an exported file computes, and what it says about itself."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.data import DataInfo
from lpl_lightning.data.transforms import CroppedPhotos, ScaledPhotos, Transform
from lpl_lightning.modules import Classifier
from lpl_lightning.networks.logits import logits_of
from lpl_lightning.version import __version__

_RESIZING: dict[Any, dict[str, Any]] = {
    Transform.resize: {"resample": "bilinear", "centre_crop": None},
    ScaledPhotos.resize: {"resample": "bicubic", "centre_crop": None},
    CroppedPhotos.resize: {"resample": "bilinear", "centre_crop": 7 / 8},
}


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
        "temperature": rule.fitted("temperature"),
        "prior": None if rule.prior is None else rule.prior.tolist(),
        "library_version": __version__,
    }
