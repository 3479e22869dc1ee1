"""Any Hugging Face vision model as a backbone."""

import inspect
import os
from collections.abc import Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lpl_lightning.errors import LPLError, check_choice, first_line
from lpl_lightning.networks.base import in_device_layout
from lpl_lightning.networks.hub import Repository
from lpl_lightning.networks.pretrained import PretrainedBackbone
from lpl_lightning.networks.transformers_blueprint import build_layers, fetch_blueprint, quiet
from lpl_lightning.parts import arguments_of


class TransformersBackbone(PretrainedBackbone):
    """A Hugging Face vision model without its classifier. Of an image-text model such as CLIP it is the image half.

    A transformer's features are its class token joined to the mean of its patch tokens. Other models give their pooled
    output. Code that comes with a model is never run.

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
            features = self._pooled(self._run(images))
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
        self._arguments = ((), arguments_of(self) | {"blueprint": blueprint})
        self.input_size = blueprint["size"]
        self.input_mean = tuple(blueprint["mean"])
        self.input_std = tuple(blueprint["std"])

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
        with quiet():
            model, report = model_class.from_pretrained(
                location, config=self.layers.config, dtype=torch.float32, output_loading_info=True, **options
            )
        made_up = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
        return {key: value for key, value in model.state_dict().items() if key not in made_up}

    def _run(self, images: Tensor) -> Any:
        if self._blueprint.get("bgr"):
            images = images.flip(1)
        return self.layers(pixel_values=in_device_layout(images), **self._options)

    def _pooled(self, output: Any) -> Tensor:
        hidden = output.last_hidden_state
        if hidden.ndim == 3 and self._tokens_before_patches:
            token = output.pooler_output if self._blueprint.get("pooled_token") else hidden[:, 0]
            patches = hidden[:, self._tokens_before_patches :]
            return torch.cat([token, patches.mean(1)], dim=1)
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
