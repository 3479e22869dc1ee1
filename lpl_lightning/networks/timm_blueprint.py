"""The blueprint of a timm or OpenCLIP model on the hub or in a folder: its architecture and input, as plain data."""

import json
from pathlib import Path
from typing import Any

from lpl_lightning.errors import LPLError, listing
from lpl_lightning.networks.hub import Repository, could_not_get

_PREFIXES = ("hf-hub:", "hf_hub:", "local-dir:")
_WEIGHT_FILES = {
    "timm": ("model.safetensors", "pytorch_model.bin"),
    "open_clip": ("open_clip_model.safetensors", "open_clip_pytorch_model.bin"),
}
# What OpenCLIP assumes where a config is silent.
_OPEN_CLIP_VIT = {"image_size": 224, "patch_size": 16, "width": 768, "layers": 12, "head_width": 64, "mlp_ratio": 4.0}
_OPEN_CLIP_TRAINING_ONLY = ("patch_dropout", "output_tokens")


def names_a_repository(name: str) -> bool:
    return name.startswith(_PREFIXES)


def fetch_blueprint(name: str) -> dict[str, Any]:
    """Describe the model. Of one on the hub, ``revision`` is the commit that was read."""
    try:
        repository = Repository.named(name.partition(":")[2]).pinned()
        config = _json(repository, "config.json")
        is_timm = "architecture" in config
        described = _from_timm(config) if is_timm else _from_open_clip(_json(repository, "open_clip_config.json"))
    except LPLError as error:
        raise LPLError(f"timm cannot build {name}: {error}") from None
    except Exception as error:  # the hub's client has many errors of its own
        raise could_not_get(name, error, "--model.network.name local-dir:FOLDER") from error
    return {"name": name, "revision": repository.revision, **described}


def weights_file(blueprint: dict[str, Any]) -> Path:
    """Return the file with the model's weights, which is downloaded if need be."""
    repository = Repository.named(blueprint["name"].partition(":")[2], blueprint["revision"])
    names = _WEIGHT_FILES[blueprint["library"]]
    for name in names:
        if file := repository.file(name):
            return file
    raise LPLError(f"it has neither {' nor '.join(names)}")


def _json(repository: Repository, name: str) -> dict[str, Any]:
    file = repository.file(name)
    return json.loads(file.read_bytes()) if file else {}


def _from_timm(config: dict[str, Any]) -> dict[str, Any]:
    stated = config.get("pretrained_cfg", config)
    arguments = config.get("model_args") or {}
    if config.get("global_pool"):
        arguments = {"global_pool": config["global_pool"]} | arguments
    return {
        "library": "timm",
        "architecture": config["architecture"],
        "arguments": arguments,
        "input": {key: stated[key] for key in ("input_size", "mean", "std") if key in stated},
    }


def _from_open_clip(config: dict[str, Any]) -> dict[str, Any]:
    """Describe the image half of a model such as BioCLIP."""
    from timm.data import OPENAI_CLIP_MEAN, OPENAI_CLIP_STD

    if not config:
        raise LPLError("it is neither a timm nor an OpenCLIP model. Try its name with TransformersBackbone.")
    model = config["model_cfg"]
    vision = _OPEN_CLIP_VIT | model["vision_cfg"]
    unknown = [key for key in vision if key not in (*_OPEN_CLIP_VIT, *_OPEN_CLIP_TRAINING_ONLY)]
    if unknown or not isinstance(vision["layers"], int):
        settings = listing(unknown) or "ResNet stages"
        raise LPLError(f"of OpenCLIP's models only plain vision transformers are read, and this has {settings}.")
    preprocessing = config.get("preprocess_cfg", {})
    return {
        "library": "open_clip",
        "architecture": f"vit_base_patch16_clip_{'quickgelu_' if model.get('quick_gelu') else ''}224",
        "arguments": {
            "img_size": vision["image_size"],
            "patch_size": vision["patch_size"],
            "embed_dim": vision["width"],
            "depth": vision["layers"],
            "num_heads": vision["width"] // vision["head_width"],
            "mlp_ratio": vision["mlp_ratio"],
        },
        "input": {
            "input_size": [3, vision["image_size"], vision["image_size"]],
            "mean": preprocessing.get("mean", list(OPENAI_CLIP_MEAN)),
            "std": preprocessing.get("std", list(OPENAI_CLIP_STD)),
        },
    }
