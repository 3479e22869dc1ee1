"""Any timm model as a backbone, also an OpenCLIP model on the hub or in a folder."""

import importlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lpl_lightning.networks.pretrained import PretrainedBackbone, Repository, could_not_get, names_a_file
from lpl_lightning.utilities.messages import LPLError, listing, naming_missing_packages
from lpl_lightning.utilities.parts import replace_arguments

# Through these, a stored blueprint could make timm open a file or an address.
_LOADING_ARGUMENTS = ("pretrained", "checkpoint_path", "cache_dir")
_PREFIXES = ("hf-hub:", "hf_hub:", "local-dir:")
_WEIGHT_FILES = {
    "timm": ("model.safetensors", "pytorch_model.bin"),
    "open_clip": ("open_clip_model.safetensors", "open_clip_pytorch_model.bin"),
}
# What OpenCLIP assumes where a config is silent.
_OPEN_CLIP_VIT = {"image_size": 224, "patch_size": 16, "width": 768, "layers": 12, "head_width": 64, "mlp_ratio": 4.0}
_OPEN_CLIP_TRAINING_ONLY = ("patch_dropout", "output_tokens")


class TimmBackbone(PretrainedBackbone):
    """A timm model without its classifier.

    Args:
        name: Such as ``convnext_nano``. A name with a tag, such as ``resnet50.a1_in1k``, loads those weights. So
            does ``hf-hub:owner/model``, ``hf-hub:owner/model@revision`` or ``local-dir:FOLDER``, for a model that timm
            or OpenCLIP saved, such as ``hf-hub:imageomics/bioclip``.
        weights: ``DEFAULT``, one of timm's tags such as ``in12k_ft_in1k``, a state-dict file, or None for random.
        frozen_stages: Sub-modules that do not train, such as ``[stem, stages.0]``.
        frozen_bn: Keep every BatchNorm in eval mode. Their scale and shift still train.
        blueprint: The architecture and input of a model on the hub or in a folder. It is filled in by itself and
            stored in checkpoints, which therefore load without either.
    """

    @naming_missing_packages()
    def __init__(
        self,
        name: str,
        *,
        weights: str | Path | None = None,
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
        blueprint: dict[str, Any] | None = None,
    ) -> None:
        importlib.import_module("timm")  # before the hub is asked for anything
        self.name = name
        self._blueprint = None
        if name.startswith(_PREFIXES):
            self._blueprint = blueprint if blueprint and blueprint["name"] == name else fetch_blueprint(name)
            replace_arguments(self, blueprint=self._blueprint)
            self.architecture = self.tagged_name = self._blueprint["architecture"]
        else:
            self.architecture = name.partition(".")[0]
            self.tagged_name = _tagged_name(name, weights)
        if weights is None and name != self.architecture:
            weights = "DEFAULT"
        layers = self._create()
        self.num_features = getattr(layers, "head_hidden_size", layers.num_features)
        self.input_size = layers.pretrained_cfg["input_size"][-1]
        self.input_mean = layers.pretrained_cfg["mean"]
        self.input_std = layers.pretrained_cfg["std"]
        self.needs_input_size = bool(layers.pretrained_cfg.get("fixed_input_size"))
        super().__init__(layers, weights, frozen_stages, frozen_bn)

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        return self._create(pretrained=True).state_dict()

    def how_to_go_without_weights(self) -> str:
        without_tag = "" if self.name == self.architecture else f"--model.network.name {self.architecture} "
        return without_tag + super().how_to_go_without_weights()

    def _create(self, *, pretrained: bool = False) -> Any:
        import timm

        _check_architecture(self.architecture)
        options: dict[str, Any] = {}
        if self._blueprint is not None:
            arguments, stated = self._blueprint["arguments"], self._blueprint["input"]
            options = {key: value for key, value in arguments.items() if not key.startswith(_LOADING_ARGUMENTS)}
            source = {"file": str(weights_file(self._blueprint)), "custom_load": False} if pretrained else {}
            options["pretrained_cfg_overlay"] = stated | source
        if timm.models.is_model_in_modules(self.architecture, ["vision_transformer"]):
            options["dynamic_img_size"] = True  # at other sizes the position embeddings are interpolated
        return timm.create_model(self.tagged_name, pretrained=pretrained, **(options | {"num_classes": 0}))


def _check_architecture(architecture: str) -> None:
    import timm  # slow to import

    if not (architecture.isidentifier() and timm.is_model(architecture)):
        raise LPLError(
            f"timm has no model {architecture!r}; timm.list_models() names those it has. "
            "A model on huggingface.co is named hf-hub:owner/model."
        )


def _tagged_name(name: str, weights: str | Path | None) -> str:
    """Return ``architecture.tag`` for the tag in ``weights`` or else in ``name``, or the bare architecture."""
    import timm

    architecture, _, tag = name.partition(".")
    _check_architecture(architecture)
    if weights not in (None, "DEFAULT") and not names_a_file(str(weights)):
        tag = str(weights)
    if not tag:
        return architecture
    known = timm.list_pretrained(f"{architecture}.*")
    if f"{architecture}.{tag}" not in known:
        raise LPLError(f"timm has no pretrained weights {architecture}.{tag}. It has {listing(known) or 'none'}.")
    return f"{architecture}.{tag}"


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
