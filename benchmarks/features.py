"""A data set's features as the `photos` recipes make them, through the same cache."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data import ScaledPhotos
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.networks import Backbone, TransformersBackbone
from lpl_lightning.readers import read_data
from lpl_lightning.tuning.head_training import Method
from lpl_lightning.tuning.search import FittedHead, fit_head
from lpl_lightning.utilities.compat import cpu_has_bf16
from lpl_lightning.utilities.files import cache_dir

BACKBONES = ("facebook/dinov2-small", "facebook/dinov2-base", "google/siglip-base-patch16-224")


def embedder(network: Backbone, cache: Path, dtype: torch.dtype | None = None, size: int | None = None) -> Embedder:
    dtype = dtype or (torch.bfloat16 if cpu_has_bf16() else torch.float32)
    return Embedder(network, ScaledPhotos(size).suited_to(network), cache, device=torch.device("cpu"), dtype=dtype)


def grouped_features(root: Path, size: int | None = None) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
    """Return each split's features, classes and groups. Where there are boxes, they are the examples."""
    embed = embedder(TransformersBackbone(), cache_dir() / "features", size=size)
    splits = read_data(root, crops=any(root.rglob("*.json"))).splits
    return {
        name: (embed(split, name), split.labels.target(False), torch.from_numpy(split.groups))
        for name, split in splits.items()
    }


def features_and_targets(
    root: Path, splits: Sequence[str] = ("train", "test"), test_per_class: int | None = None
) -> dict[str, tuple[Tensor, Tensor]]:
    catalog = read_data(root)
    embed = embedder(TransformersBackbone(), cache_dir() / "features")
    multilabel = catalog.task == "multi_label"
    wanted = {name: catalog.splits[name] for name in splits}
    if test_per_class is not None:
        first = np.concatenate([members[:test_per_class] for members in wanted["test"].labels.members])
        wanted["test"] = wanted["test"].take(first)
    return {name: (embed(split, name), split.labels.target(multilabel)) for name, split in wanted.items()}


def tune_as_photos_does(features: Tensor, target: Tensor, method: Method | None = None) -> FittedHead:
    return fit_head(features, target, target.shape[1] if target.ndim == 2 else int(target.max()) + 1, method=method)
