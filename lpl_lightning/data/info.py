"""What a model keeps of its training data, and the classes' shares under another prior."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lpl_lightning.data.catalog import Taxonomy
from lpl_lightning.data.images import Intensity
from lpl_lightning.data.transforms import Transform
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities.messages import LPLError
from lpl_lightning.utilities.parts import Spec, rebuild

Prior = str | os.PathLike[str] | Mapping[str, float]


@dataclass(frozen=True)
class DataInfo:
    """Plain data, stored in every checkpoint.

    Attributes:
        task: ``"single_label"`` or ``"multi_label"``.
        class_names: In the order of the logits.
        class_counts: Training images per class.
        num_samples: Training images in all.
        transform: The description of the image transform, or None if the data came ready-made.
        unknown_counts: Per label, the training images for which it is unknown. None if no label of any split is.
        intensity: The range and channels of deep and many-channelled images, for ``open_image``. None for pictures.
        taxonomy: For each rank that the data gave, the finest first, each class's taxon or None. None without ranks.
        crops: Whether the examples were boxes within the images.
        reader: The description of the reader that read them, with the columns that it chose, or None.
        renames: The new name of each class that was renamed. An empty one left the class out.
    """

    task: Task
    class_names: list[str]
    class_counts: list[int]
    num_samples: int
    transform: Spec | None = None
    unknown_counts: list[int] | None = field(default=None, kw_only=True)
    intensity: Intensity | None = field(default=None, kw_only=True)
    taxonomy: Taxonomy | None = field(default=None, kw_only=True)
    crops: bool = field(default=False, kw_only=True)
    reader: Spec | None = field(default=None, kw_only=True)
    renames: dict[str, str] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.intensity, dict):  # as a checkpoint holds it
            object.__setattr__(self, "intensity", Intensity(**self.intensity))

    @property
    def is_anonymous(self) -> bool:
        """Whether the classes are known by their indices alone."""
        return all(name == str(index) for index, name in enumerate(self.class_names))

    def build_transform(self) -> Transform:
        """Return the transform of training. Called on a PIL image, it gives the network's input for evaluation."""
        if self.transform is None:
            raise LPLError("The model was trained on ready-made inputs, so it has no transform. Apply your own.")
        return rebuild(self.transform)

    def padded(self, num_classes: int) -> "DataInfo":
        """Append classes without images."""
        added = range(len(self.class_names), num_classes)
        names = self.class_names + [str(index) for index in added]
        zeros = [0] * len(added)
        unknown_counts = None if self.unknown_counts is None else self.unknown_counts + zeros
        taxonomy = self.taxonomy and {rank: taxa + [None] * len(added) for rank, taxa in self.taxonomy.items()}
        counts = self.class_counts + zeros
        return replace(self, class_names=names, class_counts=counts, unknown_counts=unknown_counts, taxonomy=taxonomy)


def shares_of(prior: Prior, info: DataInfo) -> Tensor:
    """Return each class's share under ``"balanced"``, ``"training"``, a table's path, or frequencies by class name."""
    if info.task == "multi_label":
        raise LPLError(
            "A prior is for single-label models, whose classes exclude each other. "
            "For more or fewer labels per image, give lpl predict a --threshold."
        )
    frequencies = torch.tensor(_frequencies(prior, info), dtype=torch.float64)
    return frequencies / frequencies.sum()


def _frequencies(prior: Prior, info: DataInfo) -> list[float]:
    if not isinstance(prior, str | os.PathLike | Mapping):
        raise LPLError(f"The prior must be 'balanced', 'training', a file or a dict, not a {type(prior).__name__}.")
    if prior == "balanced":
        return [1.0] * len(info.class_names)
    if prior == "training":
        return training_prior(info.class_counts).tolist()
    from lpl_lightning.readers import class_tables

    if isinstance(prior, Mapping):
        return class_tables.in_class_order(prior.items(), info.class_names, "The prior")
    return class_tables.read_prior_table(prior, info.class_names)
