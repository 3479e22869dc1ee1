"""A head with a feature map before it. This file alone knows how the two are joined."""

import copy

import torch
from torch import nn

from lpl_lightning.class_aware import Task
from lpl_lightning.networks import CosineHead, Head, LinearHead
from lpl_lightning.networks.feature_maps import FeatureMap, feature_map_for
from lpl_lightning.tuning.head_training import COSINE_SCALE


def default_head(task: Task) -> Head:
    return CosineHead(scale=COSINE_SCALE) if task == "single_label" else LinearHead()


def build_with_map(head: Head, width: int, num_images: int, num_classes: int, task: Task) -> None:
    """Give the head its parameters, and an unfitted map for features of this width."""
    feature_map = feature_map_for(width, num_images, multilabel=task == "multi_label")
    head.build(feature_map.out_features, num_classes)
    if task == "single_label":
        head.class_scales = torch.ones(num_classes)
    join(feature_map, head)


def join(feature_map: FeatureMap, head: Head) -> Head:
    """Put the map before the head's own neck, so that the head takes the network's features."""
    head.neck = nn.Sequential(feature_map, head.neck)
    return head


def taken_apart(head: Head) -> tuple[FeatureMap, Head]:
    """Return float32 copies, on the CPU, of the map and of the rest."""
    rest = copy.deepcopy(head).cpu().float()
    assert isinstance(rest.neck, nn.Sequential)
    feature_map, rest.neck = rest.neck
    assert isinstance(feature_map, FeatureMap)
    return feature_map, rest
