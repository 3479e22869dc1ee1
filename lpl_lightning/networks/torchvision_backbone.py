"""Any torchvision classifier as a backbone."""

import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torchvision import models

from lpl_lightning.networks.pretrained import PretrainedBackbone, names_a_file
from lpl_lightning.utilities.messages import LPLError, listing


class TorchvisionBackbone(PretrainedBackbone):
    """A torchvision classifier without its last layer.

    Args:
        name: Such as ``resnet50`` or ``convnext_tiny``.
        weights: torchvision's name for them (``DEFAULT``, ``IMAGENET1K_V1``), a state-dict file, or None for random.
        frozen_stages: Sub-modules that do not train, such as ``[conv1, bn1, layer1]``.
        frozen_bn: Keep every BatchNorm in eval mode. Their scale and shift still train.
    """

    def __init__(
        self,
        name: str = "resnet50",
        *,
        weights: str | Path | None = None,
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
    ) -> None:
        _check_name(name)
        published = _published_weights(name, weights)
        layers = models.get_model(name, **_options(name, weights, published))
        preprocessing = (published or models.get_model_weights(name).DEFAULT).transforms()
        self.name = name
        self.num_features = _remove_last_layer(layers)
        self.input_size = getattr(layers, "image_size", preprocessing.crop_size[0])
        self.input_mean = preprocessing.mean
        self.input_std = preprocessing.std
        self.needs_input_size = name.startswith(("vit", "maxvit", "inception", "alexnet"))
        super().__init__(layers, weights, frozen_stages, frozen_bn)

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        return models.get_model(self.name, weights=name).state_dict()


def _check_name(name: str) -> None:
    known = models.list_models(models)
    if name not in known:
        close = listing(difflib.get_close_matches(name, known, cutoff=0.3)) or "resnet50"
        raise LPLError(f"torchvision has no classifier {name!r}. Try {close}.")


def _published_weights(name: str, weights: str | Path | None) -> Any:
    """Return torchvision's entry for named weights, or None for a file or for random ones."""
    if weights is None or names_a_file(str(weights)):
        return None
    available = models.get_model_weights(name).__members__
    if weights not in available:
        raise LPLError(f"weights must be a file or one of {listing(available)} for {name}, not {weights!r}.")
    return available[weights]


def _options(name: str, weights: str | Path | None, published: Any) -> dict[str, Any]:
    """Return the arguments that give the architecture which the weights were trained in."""
    if name in ("googlenet", "inception_v3"):
        return {"aux_logits": False, "init_weights": weights is None, "transform_input": weights is not None}
    if published is not None and name.startswith("vit"):
        return {"image_size": published.meta["min_size"][0]}
    return {}


def _remove_last_layer(model: nn.Module) -> int:
    """Return the width of what the model then gives."""
    linear = [(name, layer) for name, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    if not linear:  # SqueezeNet classifies with a convolution
        model.classifier = nn.AdaptiveAvgPool2d(1)
        return 512
    name, last = linear[-1]
    model.set_submodule(name, nn.Identity())
    return last.in_features
