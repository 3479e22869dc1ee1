"""Any timm model as a backbone."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from lpl_lightning.errors import LPLError, listing
from lpl_lightning.networks.pretrained import PretrainedBackbone, names_a_file


class TimmBackbone(PretrainedBackbone):
    """A timm model without its classifier.

    Args:
        name: Such as ``convnext_nano``. A name with a tag, such as ``resnet50.a1_in1k``, loads those weights.
        weights: ``DEFAULT``, one of timm's tags such as ``in12k_ft_in1k``, a state-dict file, or None for random.
        frozen_stages: Sub-modules that do not train, such as ``[stem, stages.0]``.
        frozen_bn: Keep every BatchNorm in eval mode. Their scale and shift still train.
    """

    def __init__(
        self,
        name: str,
        *,
        weights: str | Path | None = None,
        frozen_stages: Sequence[str] = (),
        frozen_bn: bool = False,
    ) -> None:
        import timm  # slow to import

        if not timm.is_model(name):
            raise LPLError(f"timm has no model {name!r}; timm.list_models() names those it has.")
        self.architecture, _, tag = name.partition(".")
        if weights is None and tag:
            weights = "DEFAULT"
        if weights not in (None, "DEFAULT") and not names_a_file(str(weights)):
            tag = str(weights)
        self.name = name
        self.tagged_name = f"{self.architecture}.{tag}" if tag else self.architecture
        if tag and self.tagged_name not in timm.list_pretrained(f"{self.architecture}.*"):
            known = listing(timm.list_pretrained(f"{self.architecture}.*")) or "none"
            raise LPLError(f"timm has no pretrained weights {self.tagged_name}. It has {known}.")
        layers = timm.create_model(self.tagged_name, num_classes=0)
        self.num_features = getattr(layers, "head_hidden_size", layers.num_features)
        self.input_size = layers.pretrained_cfg["input_size"][-1]
        self.input_mean = layers.pretrained_cfg["mean"]
        self.input_std = layers.pretrained_cfg["std"]
        self.needs_input_size = bool(layers.pretrained_cfg.get("fixed_input_size"))
        super().__init__(layers, weights, frozen_stages, frozen_bn)

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        import timm

        return timm.create_model(self.tagged_name, pretrained=True, num_classes=0).state_dict()

    def how_to_go_without_weights(self) -> str:
        without_tag = "" if self.name == self.architecture else f"--model.network.name {self.architecture} "
        return without_tag + super().how_to_go_without_weights()
