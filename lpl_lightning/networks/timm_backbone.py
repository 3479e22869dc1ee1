"""Any timm model as a backbone."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lpl_lightning.errors import LPLError, listing
from lpl_lightning.networks.pretrained import PretrainedBackbone, names_a_file
from lpl_lightning.networks.timm_blueprint import fetch_blueprint, names_a_repository, weights_file
from lpl_lightning.parts import arguments_of

# Through these, a stored blueprint could make timm open a file or an address.
_LOADING_ARGUMENTS = ("pretrained", "checkpoint_path", "cache_dir")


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

    def __init__(
        self,
        name: str,
        *,
        weights: str | Path | None = None,
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
        blueprint: dict[str, Any] | None = None,
    ) -> None:
        self.name = name
        self._blueprint = None
        if names_a_repository(name):
            self._blueprint = blueprint if blueprint and blueprint["name"] == name else fetch_blueprint(name)
            self._arguments = ((), arguments_of(self) | {"blueprint": self._blueprint})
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
