"""Any Hugging Face vision model as a backbone."""

import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.networks.base import IMAGENET_MEAN, IMAGENET_STD
from lpl_lightning.networks.pretrained import PretrainedBackbone
from lpl_lightning.parts import arguments_of

# Labels of the original task, and settings through which a stored config could name code to fetch.
_LEFT_OUT = ("id2label", "label2id", "label_names", "auto_map", "attn_implementation", "experts_implementation")


class TransformersBackbone(PretrainedBackbone):
    """A Hugging Face vision model without its classifier. Of an image-text model such as CLIP it is the image half.

    A transformer's features are its class token joined to the mean of its patch tokens. Other models give their pooled
    output. Code that comes with a model is never run.

    Args:
        name: Its name on huggingface.co, or a folder written by ``save_pretrained``.
        weights: ``DEFAULT`` for those of ``name``, a state-dict file, or None for random.
        frozen_stages: Sub-modules that do not train, such as ``[embeddings]``.
        frozen_bn: Keep every BatchNorm in eval mode. Their scale and shift still train.
        blueprint: The architecture and input of ``name``. It is filled in by itself and stored in checkpoints, which
            therefore load without the hub or the folder.
    """

    def __init__(
        self,
        name: str | Path = "facebook/dinov2-small",
        *,
        weights: str | Path | None = "DEFAULT",
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
        blueprint: dict[str, Any] | None = None,
    ) -> None:
        self.name = os.fspath(name)
        if blueprint is None or blueprint["name"] != self.name:
            blueprint = _fetch_blueprint(self.name)
        self._arguments = ((), arguments_of(self) | {"blueprint": blueprint})
        self.input_size = blueprint["size"]
        self.input_mean = tuple(blueprint["mean"])
        self.input_std = tuple(blueprint["std"])
        layers = _build(self.name, blueprint["config"])
        self._tokens_before_patches = _tokens_before_patches(layers)
        if self._tokens_before_patches and isinstance(getattr(layers, "pooler", None), nn.Module):
            layers.pooler = None  # unused, and random where the weights are a classifier's
        takes_any_size = "interpolate_pos_encoding" in inspect.signature(layers.forward).parameters
        self._options = {"interpolate_pos_encoding": True} if takes_any_size else {}
        super().__init__(layers, weights, frozen_stages, frozen_bn)
        self._measure_output()

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[0] == 0:  # attention cannot infer its shapes; the blank image keeps the parameters in the graph
            return self.forward(images.new_zeros(1, *images.shape[1:]))[:0]
        return self._pooled(self._run(images))

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        if name != "DEFAULT":
            raise LPLError(f"weights must be DEFAULT, a file or null, not {name!r}")
        model_class: Any = type(self.layers)
        with _quiet():
            model, report = model_class.from_pretrained(
                os.path.expanduser(self.name), config=self.layers.config, dtype=torch.float32, output_loading_info=True
            )
        return {key: value for key, value in model.state_dict().items() if key not in report["missing_keys"]}

    def _run(self, images: Tensor) -> Any:
        return self.layers(pixel_values=images.contiguous(memory_format=torch.channels_last), **self._options)

    def _pooled(self, output: Any) -> Tensor:
        hidden = output.last_hidden_state
        if hidden.ndim == 3 and self._tokens_before_patches:
            patches = hidden[:, self._tokens_before_patches :]
            return torch.cat([hidden[:, 0], patches.mean(1)], dim=1)
        if getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        return hidden.mean(1) if hidden.ndim == 3 else hidden.mean((2, 3))

    def _measure_output(self) -> None:
        """Configs name their width in many ways, so a blank image is sent through."""
        self.eval()
        try:
            with torch.no_grad():
                output = self._run(torch.zeros(1, 3, self.input_size, self.input_size))
                self.num_features = self._pooled(output).shape[1]
        except Exception as error:
            raise LPLError(
                f"{self.name} does not turn an RGB image into features ({first_line(error)}). "
                "Choose an image model, such as facebook/dinov2-small."
            ) from error
        self.needs_input_size = output.last_hidden_state.ndim == 3
        self.train()


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the report of the classifier's weights that go unused. Missing weights are checked by us."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    previous_hook = logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **(options | {"disable": True})))
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(previous_hook)


def _fetch_blueprint(name: str) -> dict[str, Any]:
    from transformers import AutoConfig

    source = os.path.expanduser(name)
    try:
        with _quiet():
            config = AutoConfig.from_pretrained(source, trust_remote_code=False)
    except Exception as error:  # the hub's client has many errors of its own
        raise LPLError(
            f"Could not get the model {name} ({first_line(error)}).\n"
            "Check the name and the connection, or give a downloaded copy: --model.network.name FOLDER."
        ) from error
    config = getattr(config, "vision_config", None) or config
    settings = _harmless(json.loads(config.to_json_string(use_diff=False)))
    return {"name": name, "config": settings, **_stated_input(source, config)}


def _stated_input(source: str, config: Any) -> dict[str, Any]:
    """Return the size, mean and std that the model's image processor has, or else its config."""
    from transformers import AutoImageProcessor
    from transformers.utils import IMAGE_PROCESSOR_NAME, PROCESSOR_NAME

    timm_config = getattr(config, "pretrained_cfg", None)
    if timm_config:
        return {"size": timm_config["input_size"][-1], "mean": timm_config["mean"], "std": timm_config["std"]}
    size = getattr(config, "image_size", 224)
    size = size if isinstance(size, int) else size[0]
    processor_files = [Path(source, name) for name in (IMAGE_PROCESSOR_NAME, PROCESSOR_NAME)]
    if Path(source).is_dir() and not any(file.is_file() for file in processor_files):
        return {"size": size, "mean": list(IMAGENET_MEAN), "std": list(IMAGENET_STD)}
    try:
        with _quiet():
            processor = AutoImageProcessor.from_pretrained(source, trust_remote_code=False).to_dict()
    except Exception as error:
        raise LPLError(
            f"Could not find how {source} wants its images ({first_line(error)}).\n"
            "Choose an image model, such as facebook/dinov2-small, or check the connection."
        ) from error
    sides = processor.get("crop_size" if processor.get("do_center_crop") else "size") or {}
    normalises = processor.get("do_normalize", True) and processor.get("image_mean") is not None
    return {
        "size": sides.get("height") or sides.get("shortest_edge") or size,
        "mean": list(processor["image_mean"]) if normalises else [0.0, 0.0, 0.0],
        "std": list(processor["image_std"]) if normalises else [1.0, 1.0, 1.0],
    }


def _harmless(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in _LEFT_OUT and not key.startswith("_")}
    return {key: _harmless(value) if isinstance(value, dict) else value for key, value in kept.items()}


def _build(name: str, settings: dict[str, Any]) -> Any:
    from transformers import CONFIG_MAPPING, AutoModel

    try:
        with _quiet():
            config = CONFIG_MAPPING[settings["model_type"]].from_dict(_harmless(settings))
            if getattr(config, "mask_ratio", 0):  # a masked autoencoder would hide most of the image
                config.mask_ratio = 0.0
            return AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)
    except Exception as error:
        raise LPLError(
            f"transformers cannot build {name} ({first_line(error)}). Upgrade it, or choose another model."
        ) from error


def _tokens_before_patches(model: Any) -> int:
    """Count the class, distillation and register tokens, or return 0 for a model without a class token."""
    if model.config.model_type == "timm_wrapper":
        return 0  # timm pools as the weights were trained
    names = {name.rpartition(".")[2] for name, _ in model.named_parameters()}
    if not names & {"cls_token", "class_embedding"}:
        return 0
    return 1 + ("distillation_token" in names) + getattr(model.config, "num_register_tokens", 0)
