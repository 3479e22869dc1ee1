"""The blueprint of a Hugging Face model: its architecture and the input that it expects, as plain data."""

import importlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from PIL import Image

from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.networks.base import IMAGENET_MEAN, IMAGENET_STD
from lpl_lightning.networks.hub import Repository, could_not_get

# Labels of the original task, and settings through which a stored config could name code to fetch.
_LEFT_OUT = ("id2label", "label2id", "label_names", "auto_map", "attn_implementation", "experts_implementation")


def fetch_blueprint(name: str) -> dict[str, Any]:
    """Describe the model in a folder or on the hub. Of the latter, ``revision`` is the commit that was read."""
    from transformers import AutoConfig

    try:
        repository = Repository.named(name).pinned()
        with quiet():
            config = AutoConfig.from_pretrained(
                repository.location, revision=repository.revision, trust_remote_code=False
            )
    except Exception as error:  # the hub's client has many errors of its own
        raise could_not_get(name, error, "--model.network.name FOLDER") from error
    config = getattr(config, "vision_config", None) or config
    settings = _harmless(json.loads(config.to_json_string(use_diff=False)))
    return {"name": name, "revision": repository.revision, "config": settings, **_expected_input(repository, config)}


def build_layers(blueprint: dict[str, Any]) -> Any:
    """Return the model with random weights."""
    from transformers import CONFIG_MAPPING, AutoModel

    settings = blueprint["config"]
    try:
        with quiet():
            config = CONFIG_MAPPING[settings["model_type"]].from_dict(_harmless(settings))
            if getattr(config, "mask_ratio", 0):  # a masked autoencoder would hide most of the image
                config.mask_ratio = 0.0
            return AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)
    except Exception as error:
        raise LPLError(
            f"transformers cannot build {blueprint['name']} ({first_line(error)}). Upgrade it, or choose another model."
        ) from error


@contextmanager
def quiet() -> Iterator[None]:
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


def _harmless(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in _LEFT_OUT and not key.startswith("_")}
    return {key: _harmless(value) if isinstance(value, dict) else value for key, value in kept.items()}


def _expected_input(repository: Repository, config: Any) -> dict[str, Any]:
    """Return the size, mean and std of the model's input, and ``bgr`` if it takes blue first."""
    from transformers import AutoImageProcessor
    from transformers.utils import IMAGE_PROCESSOR_NAME, PROCESSOR_NAME

    timm_config = getattr(config, "pretrained_cfg", None)
    if timm_config:
        return {"size": timm_config["input_size"][-1], "mean": timm_config["mean"], "std": timm_config["std"]}
    size = getattr(config, "image_size", 224)
    size = size if isinstance(size, int) else size[0]
    if repository.is_folder and not (repository.file(IMAGE_PROCESSOR_NAME) or repository.file(PROCESSOR_NAME)):
        usual = _usual_input(config, size)
        warnings.warn(
            f"{repository.location} has no {IMAGE_PROCESSOR_NAME}, so the model's input is a guess: {size} pixels, "
            f"mean {usual['mean']}, std {usual['std']}. Copy that file from the original model into the folder.",
            stacklevel=2,
        )
        return usual
    try:
        with quiet():
            processor = AutoImageProcessor.from_pretrained(
                repository.location, revision=repository.revision, trust_remote_code=False
            )
            return _measured_input(processor, size)
    except Exception as error:
        raise LPLError(
            f"Could not find how {repository.location} wants its images ({first_line(error)}).\n"
            "Choose an image model, such as facebook/dinov2-small, or check the connection."
        ) from error


def _usual_input(config: Any, size: int) -> dict[str, Any]:
    """Follow the defaults of the architecture's own processor. Those of a borrowed one are another model's."""
    family = importlib.import_module(type(config).__module__.rpartition(".")[0])
    own = [name for name in dir(family) if name.endswith("ImageProcessor")]
    if not own:
        return {"size": size, "mean": list(IMAGENET_MEAN), "std": list(IMAGENET_STD)}
    return _measured_input(getattr(family, own[0])(), size) | {"size": size}


def _measured_input(processor: Any, size: int) -> dict[str, Any]:
    """Send plain colours through the processor, since some rescale twice or swap channels beside what they state."""
    colours = [Image.new("RGB", (size, size), colour) for colour in ("black", "white", "red")]
    pixels = processor(images=colours, return_tensors="pt")["pixel_values"].double()
    height, width = pixels.shape[2:]
    black, white, red = pixels[:, :, height // 2, width // 2]
    std = 1 / (white - black)
    mean = 0 - black * std
    is_bgr = bool(red[2] != black[2])
    order = [2, 1, 0] if is_bgr else [0, 1, 2]
    measured = {"size": height, "mean": _rounded(mean[order].tolist()), "std": _rounded(std[order].tolist())}
    return measured | {"bgr": True} if is_bgr else measured


def _rounded(values: list[float]) -> list[float]:
    """Drop the noise of float32, so that a stated 0.485 is 0.485 again."""
    return [float(f"{value:.6g}") for value in values]
