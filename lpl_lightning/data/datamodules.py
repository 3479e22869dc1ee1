"""The DataModules for balanced, long-tail and multi-label long-tail data."""

from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from lpl_lightning.class_aware import Task
from lpl_lightning.data.datamodule import ImageDataModule
from lpl_lightning.data.labels import Indices, Labels
from lpl_lightning.data.sampling import ClassAwareSampling
from lpl_lightning.data.subsets import Profile, cut_multilabel_tail, cut_tail
from lpl_lightning.errors import check_choice, check_range


class BalancedDataModule(ImageDataModule):
    """Single-label images, used as they are. The arguments are those of :class:`ImageDataModule`."""


class LongTailDataModule(ImageDataModule):
    """Single-label images with a long tail: their own, or one cut from the training split.

    Args:
        root: A folder or label table; its layout is detected.
        imbalance_ratio: Cut the training split so that its largest class is this many times its smallest. Classes keep
            their rank, and one that is already small enough loses nothing. None takes the data as it is.
        profile: ``"exponential"`` decay over the classes, or a ``"step"`` down for the second half of them.
        **kwargs: The arguments of :class:`ImageDataModule`.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        imbalance_ratio: float | None = None,
        profile: Profile = "exponential",
        **kwargs: Any,
    ) -> None:
        super().__init__(root, **kwargs)
        if imbalance_ratio is not None:
            check_range("imbalance_ratio", imbalance_ratio, 1)
        check_choice("profile", profile, "exponential", "step")
        self.imbalance_ratio, self.profile = imbalance_ratio, profile

    def select_training_images(self, labels: Labels) -> Indices:
        if self.imbalance_ratio is None:
            return super().select_training_images(labels)
        cut = cut_multilabel_tail if self.task == "multi_label" else cut_tail
        kept = cut(labels, self.imbalance_ratio, self.profile, self.subset_seed)
        counts = labels.take(kept).counts
        rank_zero_info(
            f"The long tail keeps {len(kept)} of {len(labels)} training images, "
            f"from {counts.max()} down to {counts.min()} per class."
        )
        return kept


class MultiLabelLongTailDataModule(LongTailDataModule):
    """Multi-label images with a long tail, drawn class-aware. Targets are float 0/1 vectors.

    The arguments are those of :class:`LongTailDataModule`. ``sampling=Sampling()`` shuffles instead. Where labels
    co-occur, a cut only comes near its ratio.
    """

    task: Task = "multi_label"
    default_sampling = ClassAwareSampling
