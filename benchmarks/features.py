"""A data set's features as the `photos` recipes make them, through the same cache."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from lpl_lightning.data import ScaledPhotos
from lpl_lightning.data.download import cache_dir
from lpl_lightning.data.readers import read_data
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.hardware import cpu_has_bf16
from lpl_lightning.networks import Backbone, CosineHead, LinearHead, TransformersBackbone
from lpl_lightning.networks.feature_maps import feature_map_for
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.head_training import COSINE_SCALE
from lpl_lightning.tuning.methods import Method
from lpl_lightning.tuning.search import TunedHead, tune_head


def embedder(network: Backbone, cache: Path, dtype: torch.dtype | None = None) -> Embedder:
    dtype = dtype or (torch.bfloat16 if cpu_has_bf16() else torch.float32)
    return Embedder(network, ScaledPhotos().suited_to(network), cache, device=torch.device("cpu"), dtype=dtype)


def features_and_targets(root: Path, splits: Sequence[str] = ("train", "test")) -> dict[str, tuple[Tensor, Tensor]]:
    catalog = read_data(root)
    embed = embedder(TransformersBackbone(), cache_dir() / "features")
    multilabel = catalog.task == "multi_label"
    wanted = {name: catalog.splits[name] for name in splits}
    return {name: (embed(split, name), split.labels.target(multilabel)) for name, split in wanted.items()}


def tune_as_photos_does(features: Tensor, target: Tensor, method: Method | None = None) -> TunedHead:
    multilabel = target.ndim == 2
    feature_map = feature_map_for(features.shape[1], len(features), multilabel=multilabel)
    head = LinearHead() if multilabel else CosineHead(scale=COSINE_SCALE)
    head.build(feature_map.out_features, target.shape[1] if multilabel else int(target.max()) + 1)
    return tune_head(features, target, feature_map, head, HeadTuning(), method=method)
