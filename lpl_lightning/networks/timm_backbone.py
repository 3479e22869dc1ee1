"""Any timm model as a backbone."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from lpl_lightning.errors import LPLError
from lpl_lightning.networks.pretrained import PretrainedBackbone


class TimmBackbone(PretrainedBackbone):
    """A timm model without its classifier. Needs the ``timm`` extra.

    Args:
        name: Such as ``convnext_nano``.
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
        try:
            import timm
        except ImportError as error:
            raise LPLError("TimmBackbone needs timm: pip install timm.") from error
        if not timm.is_model(name):
            raise LPLError(f"timm has no model {name!r}; timm.list_models() names those it has.")
        layers = timm.create_model(name, num_classes=0)
        self.name, self.num_features = name, getattr(layers, "head_hidden_size", layers.num_features)
        super().__init__(layers, weights, frozen_stages, frozen_bn)

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        import timm

        model = self.name if name == "DEFAULT" else f"{self.name}.{name}"
        return timm.create_model(model, pretrained=True, num_classes=0).state_dict()
