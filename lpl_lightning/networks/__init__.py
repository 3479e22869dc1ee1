"""Backbones, which give features, and heads, which turn them into logits."""

from lpl_lightning.networks.adapters import Adapters
from lpl_lightning.networks.base import Backbone
from lpl_lightning.networks.heads import CosineHead, Head, LinearHead, NeckHead
from lpl_lightning.networks.ml_gcn import MLGCNHead
from lpl_lightning.networks.oltr import OLTRHead
from lpl_lightning.networks.several import BackboneChoice, JoinedBackbones
from lpl_lightning.networks.small import CifarResNet, SmallConvNet, WideResNet
from lpl_lightning.networks.timm_backbone import TimmBackbone
from lpl_lightning.networks.torchvision_backbone import TorchvisionBackbone
from lpl_lightning.networks.transformers_backbone import TransformersBackbone

__all__ = [
    "Adapters",
    "Backbone",
    "BackboneChoice",
    "CifarResNet",
    "CosineHead",
    "Head",
    "JoinedBackbones",
    "LinearHead",
    "MLGCNHead",
    "NeckHead",
    "OLTRHead",
    "SmallConvNet",
    "TimmBackbone",
    "TorchvisionBackbone",
    "TransformersBackbone",
    "WideResNet",
]
