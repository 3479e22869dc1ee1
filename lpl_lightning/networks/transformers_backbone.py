"""Any Hugging Face vision model as a backbone, and its blueprint: the architecture and input, as plain data."""

import importlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from lpl_lightning.networks.base import IMAGENET_MEAN, IMAGENET_STD, in_device_layout
from lpl_lightning.networks.pretrained import PretrainedBackbone, Repository, could_not_get
from lpl_lightning.utilities.messages import (
    LPLError,
    check_choice,
    explaining,
    naming_missing_packages,
    quietly,
    warn,
)
from lpl_lightning.utilities.parts import replace_arguments

_USE_AN_IMAGE_MODEL = "Choose an image model, such as facebook/dinov2-small."
_MIDDLE_DEPTH = 0.75
# Labels of the original task, and settings through which a stored config could name code to fetch.
_LEFT_OUT = ("id2label", "label2id", "label_names", "auto_map", "attn_implementation", "experts_implementation")


class TransformersBackbone(PretrainedBackbone):
    """A Hugging Face vision model without its classifier. Of an image-text model such as CLIP it is the image half.

    A transformer's features are its class token joined to the mean of its patch tokens. Other models give their pooled
    output. Code that comes with a model is never run. Tuning may add more: see :meth:`use_features`.

    Args:
        name: Its name on huggingface.co, or a folder written by ``save_pretrained``. ``owner/model@revision`` pins a
            branch, tag or commit.
        weights: ``DEFAULT`` for those of ``name``, a state-dict file, or None for random.
        frozen_stages: Sub-modules that do not train, such as ``[embeddings]``.
        frozen_bn: Keep every BatchNorm in eval mode. Their scale and shift still train.
        precision: ``int8`` has a CPU compute the frozen network's features with 8-bit integers, which is faster. The
            weights that are trained, stored and exported stay floats. None follows the Trainer's precision.
        blueprint: The architecture and input of ``name``, and the commit that they were read from. It is filled in by
            itself and stored in checkpoints, which therefore load without the hub or the folder.
    """

    @naming_missing_packages()
    def __init__(
        self,
        name: str | Path = "facebook/dinov2-small",
        *,
        weights: str | Path | None = "DEFAULT",
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
        precision: Literal["int8"] | None = None,
        blueprint: dict[str, Any] | None = None,
    ) -> None:
        check_choice("precision", precision, "int8", None)
        self.precision = precision
        self.name = os.fspath(name)
        if blueprint is None or blueprint["name"] != self.name:
            blueprint = fetch_blueprint(self.name)
            layers = build_layers(blueprint)
            if _normalises_only_pooled_token(layers):
                blueprint["pooled_token"] = True
        else:
            layers = build_layers(blueprint)
        self._block_widths = [0, 0]
        self.follow(blueprint)
        self._tokens_before_patches = _tokens_before_patches(layers)
        if self._tokens_before_patches and isinstance(getattr(layers, "pooler", None), nn.Module):
            layers.pooler = None  # unused, and random where the weights are a classifier's
        takes_any_size = "interpolate_pos_encoding" in inspect.signature(layers.forward).parameters
        self._options = {"interpolate_pos_encoding": True} if takes_any_size else {}
        self._mask_tokens = [name for name, _ in layers.named_parameters() if name.endswith("mask_token")]
        super().__init__(layers, weights, frozen_stages, frozen_bn)
        self._measure_output()

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[0] == 0:  # attention cannot infer its shapes; the blank image keeps the parameters in the graph
            return self.forward(images.new_zeros(1, *images.shape[1:]))[:0]
        try:
            features = torch.cat([self._features(self.tile_of(images, tile)) for tile in self.tiles], dim=1)
        except (ValueError, RuntimeError) as error:
            self._explain_wrong_size(images, error)
            raise
        if self.training:  # DDP waits for a gradient of every parameter, and only pretraining uses a mask token
            for name in self._mask_tokens:
                features = features + 0 * attrgetter(name)(self.layers).sum()
        return features

    def follow(self, blueprint: dict[str, Any]) -> None:
        """Take input and give features as this blueprint says. Stored weights need the one they were trained with."""
        self._blueprint = blueprint
        replace_arguments(self, blueprint=blueprint)
        self.middle_block: bool = blueprint.get("middle_block", False)
        self.grid: list[int] = blueprint.get("grid", [1, 1])
        self.tiles: list[int] = blueprint.get("tiles", [0])
        self.input_size = blueprint["size"] * self.grid[1]
        self.input_mean = tuple(blueprint["mean"])
        self.input_std = tuple(blueprint["std"])
        if type(self) is TransformersBackbone:  # a subclass may give features of another width
            self.num_features = len(self.tiles) * self.tile_width(self.middle_block)

    def use_features(self, *, middle_block: bool, grid: Sequence[int] = (1, 1), tiles: Sequence[int] = (0,)) -> None:
        """Say which features to give. Checkpoints remember it.

        Args:
            middle_block: Join the features of the block three quarters up the network to those of the last.
            grid: The rows and columns of tiles in an image, as a file of more than three channels is shown.
            tiles: Those to embed, each apart from the others. They are counted from 0, row by row.
        """
        chosen = {"middle_block": middle_block, "grid": list(grid), "tiles": list(tiles)}
        self.follow(self._blueprint | chosen)

    def tile_width(self, middle_block: bool) -> int:
        """Return the number of one tile's features. The last block's come first."""
        return sum(self._block_widths[: 1 + middle_block])

    def tile_of(self, images: Tensor, tile: int) -> Tensor:
        """Cut one tile out of each image, and make it square."""
        rows, columns = self.grid
        if columns == 1:
            return images
        row, column = divmod(tile, columns)
        part = images.chunk(rows, dim=2)[row].chunk(columns, dim=3)[column]
        return F.interpolate(part, self._blueprint["size"], mode="bilinear")

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        if name != "DEFAULT":
            raise LPLError(f"weights must be DEFAULT, a file or null, not {name!r}")
        repository = Repository.named(self.name, self._blueprint.get("revision"))
        return self._loaded_by_transformers(repository.location, revision=repository.revision)

    def published_names(self) -> dict[str, str]:
        """Map the weights' names in memory, which change between releases of transformers, to those in its files."""
        from transformers.core_model_loading import revert_weight_conversion

        state = self.layers.state_dict()
        own_names = {id(weight): name for name, weight in state.items()}
        layers: Any = self.layers
        published = revert_weight_conversion(layers, state)
        return {own_names[id(weight)]: name for name, weight in published.items() if id(weight) in own_names}

    def under_own_names(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        if self.layers.state_dict().keys() <= state.keys():
            return state
        return self._loaded_by_transformers(None, state_dict=dict(state), ignore_mismatched_sizes=True)

    def _loaded_by_transformers(self, location: str | None, **options: Any) -> dict[str, Tensor]:
        """Let the library rename and convert published weights. Those that it had to make up are left out."""
        model_class: Any = type(self.layers)
        with loading_quietly():
            model, report = model_class.from_pretrained(
                location, config=self.layers.config, dtype=torch.float32, output_loading_info=True, **options
            )
        made_up = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
        return {key: value for key, value in model.state_dict().items() if key not in made_up}

    def _run(self, images: Tensor, **options: bool) -> Any:
        if self._blueprint.get("bgr"):
            images = images.flip(1)
        return self.layers(pixel_values=in_device_layout(images), **self._options, **options)

    def _features(self, images: Tensor) -> Tensor:
        if not (self.middle_block and self._block_widths[1]):
            return self._pooled(self._run(images))
        output = self._run(images, output_hidden_states=True)
        return torch.cat([self._pooled(output), self._pooled_middle(output.hidden_states)], dim=1)

    def _pooled_middle(self, states: Sequence[Tensor]) -> Tensor:
        hidden = states[round(_MIDDLE_DEPTH * (len(states) - 1))]
        tokens = hidden if hidden.ndim == 3 else hidden.flatten(2).mT
        tokens = F.layer_norm(tokens, [int(tokens.shape[2])])
        mean = tokens[:, self._tokens_before_patches :].mean(1)
        return torch.cat([tokens[:, 0], mean], dim=1) if self._tokens_before_patches else mean

    def _pooled(self, output: Any) -> Tensor:
        hidden = output.last_hidden_state
        if hidden.ndim == 3 and self._tokens_before_patches:
            token = output.pooler_output if self._blueprint.get("pooled_token") else hidden[:, 0]
            patches = hidden[:, self._tokens_before_patches :]
            return torch.cat([token, patches.mean(1)], dim=1)
        if getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        return hidden.mean(1) if hidden.ndim == 3 else hidden.mean((2, 3))

    @torch.no_grad()
    def _measure_output(self) -> None:
        """Configs name their width in many ways, so a blank image is sent through."""
        self.eval()
        blank = torch.zeros(1, 3, self._blueprint["size"], self._blueprint["size"])
        with explaining(Exception, f"{self.name} does not turn an RGB image into features", _USE_AN_IMAGE_MODEL):
            try:
                output = self._run(blank, output_hidden_states=True)
                middle_width = self._pooled_middle(output.hidden_states).shape[1]
            except Exception:  # not every model shows its inner blocks
                output = self._run(blank)
                middle_width = 0
            self._block_widths = [self._pooled(output).shape[1], middle_width]
        self.num_features = len(self.tiles) * self.tile_width(self.middle_block)
        self.needs_input_size = output.last_hidden_state.ndim == 3
        self.train()


def _normalises_only_pooled_token(model: Any) -> bool:
    """Whether, as in CLIP, the last LayerNorm is applied to the pooled output and not to ``last_hidden_state``."""
    if not hasattr(model, "post_layernorm") or not _tokens_before_patches(model):
        return False
    return not model.config.model_type.startswith(("blip", "git", "instructblip"))


def _tokens_before_patches(model: Any) -> int:
    """Count the class, distillation and register tokens, or return 0 for a model without a class token."""
    if model.config.model_type == "timm_wrapper":
        return 0  # timm pools as the weights were trained
    names = {name.rpartition(".")[2] for name, _ in model.named_parameters()}
    if not names & {"cls_token", "class_embedding"}:
        return 0
    return 1 + ("distillation_token" in names) + getattr(model.config, "num_register_tokens", 0)


def fetch_blueprint(name: str) -> dict[str, Any]:
    """Describe the model in a folder or on the hub. Of the latter, ``revision`` is the commit that was read."""
    from transformers import AutoConfig

    try:
        repository = Repository.named(name).pinned()
        with loading_quietly():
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
    with (
        explaining(Exception, f"transformers cannot build {blueprint['name']}", "Upgrade it, or choose another model."),
        loading_quietly(),
    ):
        config = CONFIG_MAPPING[settings["model_type"]].from_dict(_harmless(settings))
        if getattr(config, "mask_ratio", 0):  # a masked autoencoder would hide most of the image
            config.mask_ratio = 0.0
        return AutoModel.from_config(config, dtype=torch.float32, trust_remote_code=False)


@contextmanager
def loading_quietly() -> Iterator[None]:
    """Hide transformers' bars, and its report of the classifier's weights that go unused. We check for missing ones."""
    from transformers.utils import logging

    previous_hook = logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **(options | {"disable": True})))
    try:
        with quietly():
            yield
    finally:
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
        warn(
            f"{repository.location} has no {IMAGE_PROCESSOR_NAME}, so the model's input is a guess: {size} pixels, "
            f"mean {usual['mean']}, std {usual['std']}. Copy that file from the original model into the folder."
        )
        return usual
    with (
        explaining(
            Exception,
            f"Could not find how {repository.location} wants its images",
            f"Check the connection. {_USE_AN_IMAGE_MODEL}",
        ),
        loading_quietly(),
    ):
        processor = AutoImageProcessor.from_pretrained(
            repository.location, revision=repository.revision, trust_remote_code=False
        )
        return _measured_input(processor, size)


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
