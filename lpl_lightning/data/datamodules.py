"""The DataModules for balanced, long-tail and multi-label long-tail data: Lightning's hooks over plain code."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lpl_lightning.data import splitting
from lpl_lightning.data.catalog import (
    SPLITS,
    Catalog,
    Indices,
    Labels,
    Split,
    is_frame,
    joined_catalogs,
    with_final_classes,
)
from lpl_lightning.data.checking import BadFiles, FileCheck, overlap_messages
from lpl_lightning.data.datasets import catalog_of
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.intensity_choice import Channels, IntensityChoice, blank_messages
from lpl_lightning.data.loaders import Batches, FeatureBatches, augmentation_draws, make_loader
from lpl_lightning.data.sampling import ClassAwareSampling, Sampling, ShardedBatches
from lpl_lightning.data.sources import Source
from lpl_lightning.data.subsets import Profile, cut_multilabel_tail, cut_tail
from lpl_lightning.data.transform_choice import TransformChoice
from lpl_lightning.data.transforms import Transform
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range, inform, is_first_process, warn
from lpl_lightning.utilities.parts import Part, describe_or_none, replace_arguments, with_inherited_arguments

if TYPE_CHECKING:  # LightningCLI runs these imports, and so finds the readers by their names
    from pandas import DataFrame

    from lpl_lightning.readers import Reader

_SPLITS_OF_STAGE = {"validate": ["val"], "test": ["test"], "predict": ["predict"]}
_USE_A_MULTI_LABEL_RECIPE = (
    "Give each image one label, or change the recipe: --config photos_multilabel in place of photos, and "
    "--config multilabel in place of others (in Python: MultiLabelLongTailDataModule)."
)


def _reading() -> ModuleType:
    """Import the readers, which Datasets do without."""
    from lpl_lightning.readers import reading

    return reading


class ImageDataModule(Part, LightningDataModule):
    """Reads, splits, checks and loads labelled images.

    Args:
        root: A folder, label table or DataFrame; its layout is detected.
        extra_root: A folder or table of further labelled images, or a list of them, such as a later year's. They may
            have other classes, and get those of the reader's options that fit them.
        reader: Overrides the detection, or passes options to it. ``test_root`` and ``predict_root`` get those
            options that fit them.
        source: The data set to use when there is no ``root``, such as ``CIFAR100()``.
        train_dataset: A DataFrame or any Dataset of (inputs, target), instead of ``root``. PIL and uint8 images get
            ``transform``; other inputs pass as they are.
        val_dataset: Likewise.
        test_dataset: Likewise.
        test_root: Other labelled images to test on. With a trained model, no training data is needed.
        predict_root: An image, folder, list or table to predict on. None predicts on the test split.
        transform: None takes the trained model's, or else one that suits the images and the network.
        sampling: How training images are drawn. None shuffles single-label data, and is class-aware for multi-label.
        batch_size: Images per step, over all devices together.
        num_workers: Loader processes per device, for images that are not in memory.
        drop_last: Leave out each training epoch's last, incomplete batch.
        val_fraction: Share of each class to hold out, if there is no validation split. Groups stay whole.
        test_fraction: The same for testing. With no test split at all, the validation split stands in.
        spare_classes_under: A held-out validation split takes no image from a class with fewer than this many, unless
            all classes are that small, or it has to stand in for the test split.
        subset_seed: Seed of the long-tail cut and of what is held out, apart from the run's seed.
        bad_files: What missing and unreadable files do: stop the run before training, get skipped, or go unchecked.
        channels: The channels of the image files to use, counted from 1, such as 1,2,4. None takes all.
        intensity_range: The values of deep images that become black and white. None fits them on the training images.
        crops: Make each box in the labels an example. None does as the model's training did, and else takes images.
        min_confidence: The least confidence of MegaDetector's boxes to predict on. None takes the file's typical one.
        rename: A table of old and new class names, which merges, renames and drops classes. A blank new name leaves
            the class out. None does as the model's training did.
    """

    task: Task = "single_label"
    default_sampling: type[Sampling] = Sampling

    def __init__(
        self,
        root: str | Path | DataFrame | None = None,
        *,
        extra_root: str | Path | list[str] | None = None,
        reader: Reader | None = None,
        source: Source | None = None,
        train_dataset: Dataset | DataFrame | None = None,
        val_dataset: Dataset | DataFrame | None = None,
        test_dataset: Dataset | DataFrame | None = None,
        test_root: str | Path | DataFrame | None = None,
        predict_root: str | Path | DataFrame | None = None,
        transform: Transform | None = None,
        sampling: Sampling | None = None,
        batch_size: int = 128,
        num_workers: int = 0,
        drop_last: bool = True,
        val_fraction: float = 0.0,
        test_fraction: float = 0.0,
        spare_classes_under: int = 0,
        subset_seed: int = 0,
        bad_files: BadFiles = "stop",
        channels: Channels = None,
        intensity_range: list[float] | None = None,
        crops: bool | None = None,
        min_confidence: float | None = None,
        rename: str | Path | None = None,
    ) -> None:
        super().__init__()
        check_range("batch_size", batch_size, 1)
        check_range("num_workers", num_workers)
        check_range("val_fraction", val_fraction, 0, 0.9)
        check_range("test_fraction", test_fraction, 0, 0.9)
        check_range("spare_classes_under", spare_classes_under)
        check_range("subset_seed", subset_seed, 0, 2**32 - 1)
        check_choice("bad_files", bad_files, "stop", "skip", "unchecked")
        if not (isinstance(root, str | os.PathLike | None) or is_frame(root)):
            raise LPLError(
                f"root must be a path or a DataFrame, not a {type(root).__name__}. Pass a Dataset as train_dataset=."
            )
        given = {"train": train_dataset, "val": val_dataset, "test": test_dataset}
        self.datasets = {split: dataset for split, dataset in given.items() if dataset is not None}
        if root is not None and self.datasets:
            raise LPLError("Give either root or Datasets, not both.")
        if extra_root and self.datasets:
            raise LPLError("extra_root adds to root. Join Datasets yourself, with torch.utils.data.ConcatDataset.")
        self.root = root
        self.extra_roots: list[Any] = extra_root if isinstance(extra_root, list) else [extra_root] if extra_root else []
        self.reader = reader
        self.source = source
        self.test_root = test_root
        self.predict_root = predict_root
        self.transform = transform
        self.sampling = sampling or self.default_sampling()
        self.sampling_given = sampling is not None
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.drop_last = drop_last
        self.val_fraction = val_fraction
        self.test_fraction = test_fraction
        self.spare_classes_under = spare_classes_under
        self.subset_seed = subset_seed
        self.bad_files = bad_files
        self.crops = crops
        self.min_confidence = min_confidence
        self.rename = rename
        self.seed = torch.initial_seed() % 2**63
        self.class_names: list[str] = []
        self._as_read: dict[str, Any] = {}  # what DataInfo keeps of the catalog
        self.splits: dict[str, Split] = {}
        self.tests_on_val = False
        self.served_model: LightningModule | None = None  # the model to load for, where there is no Trainer
        self.takes_unseen_classes = False  # they are left out of the test split, but are predicted on
        self.unseen_classes: list[str] = []
        # A model may set these two for the length of a Trainer's call.
        self.in_place_of_images: Callable[[Batches, str], FeatureBatches] | None = None
        self.in_place_of_shuffling: Sampling | None = None
        self._whole_test_split: Split | None = None
        self._file_check = FileCheck()
        self._intensity_choice = IntensityChoice(channels, intensity_range)
        self._loaded: dict[str, tuple[Split, Batches]] = {}  # they may hold all pixels of the split
        self._train_sampler: ShardedBatches | None = None

    @property
    def transform(self) -> Transform | None:
        """The transform in use. Until ``setup`` has run, that is the given one."""
        return self.transform_choice.current

    @transform.setter
    def transform(self, transform: Transform | None) -> None:
        self.transform_choice = TransformChoice(transform, multilabel=self.task == "multi_label")

    @property
    def class_counts(self) -> list[int]:
        """Training images per class, once ``setup`` has run."""
        return self._split("train").labels.counts.tolist()

    @property
    def num_classes(self) -> int:
        return len(self.class_counts)

    @property
    def has_unknown_labels(self) -> bool:
        """Whether the targets of any split that has been read hold -1 for an unknown label."""
        return self.task == "multi_label" and any(split.labels.unknown_counts.any() for split in self.splits.values())

    @property
    def data_info(self) -> DataInfo | None:
        """What a model needs to know of the training data, or None if that has not been read."""
        if "train" not in self.splits:
            return None
        labels = self.splits["train"].labels
        return DataInfo(
            self.task,
            self.class_names,
            self.class_counts,
            len(labels),
            describe_or_none(self.transform),
            unknown_counts=labels.unknown_counts.tolist() if self.has_unknown_labels else None,
            intensity=self._intensity_choice.current,
            crops=self.splits["train"].crops is not None,
            **self._as_read,
        )

    def select_training_images(self, labels: Labels) -> Indices:
        """Return the positions of the training images to keep. The long-tail modules cut their tail here."""
        return np.arange(len(labels))

    def prepare_data(self) -> None:
        stage = self.trainer.state.fn if self.trainer else None
        downloader = self.source if self.root is None else self.reader
        if downloader is not None and not self.datasets and self._needs_training_data(stage):
            downloader.prepare()

    def setup(self, stage: str | None = None) -> None:
        if self.trainer:
            self.seed = self.trainer.strategy.broadcast(self.seed)
        known_splits = set(self.splits)
        if self._needs_training_data(stage) and "train" not in self.splits:
            self._set_up_training_data()
        if self.test_root is not None and stage != "validate" and "test" not in self.splits:
            self._set_up_test_root(self.test_root)
        if stage == "predict" and "predict" not in self.splits:
            self._set_up_prediction()

        self._choose_intensity()
        wanted = _SPLITS_OF_STAGE.get(stage or "fit", SPLITS)
        used = {name: self.splits[name] for name in wanted if name in self.splits}
        unseen = [name for name in used if name not in self._file_check.done]
        self.splits |= self._file_check.usable(used, self.bad_files)
        if unseen:
            warn(*blank_messages(self.splits[unseen[0]], unseen[0]))
        if "train" in used and self.task == "single_label":
            splitting.check_several_classes(self.splits["train"], self.class_names)
        if stage != "predict" and set(self.splits) != known_splits and is_first_process():
            warn(*overlap_messages(self.splits, compare_files=self.bad_files != "unchecked"))
        if used and "train" in self.splits:
            sampled = "train" if "train" in self._file_check.done else next(iter(used))
            self.transform_choice.choose(self.splits[sampled], self._network(), self._trained_on())

    def train_dataloader(self) -> DataLoader:
        labels = self._split("train").labels
        sampling = self.in_place_of_shuffling or self.sampling
        sampler = ShardedBatches(labels, self.batch_size, sampling=sampling, drop_last=self.drop_last, seed=self.seed)
        if self.trainer:  # on resuming, workers start fetching before Lightning has set the epoch
            sampler.set_epoch(compat.epochs_processed(self.trainer))
        self._train_sampler = sampler
        return self._loader("train", sampler)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if "val" not in self.splits and self.trainer and self.trainer.state.fn == "fit":
            warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
            return []
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("predict")

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment and normalise uint8 images on the device."""
        if self.transform is None or not isinstance(batch, tuple | list) or len(batch) != 2:
            return batch
        images, target = batch
        if not isinstance(images, Tensor) or images.dtype != torch.uint8:
            return batch
        draws = None
        if self.trainer and self.trainer.training and self._train_sampler:
            seeds = self._train_sampler.seeds(compat.batches_started(self.trainer))
            draws = augmentation_draws(seeds, images.device)
        images = self.transform.finish(images, draws)
        if self.trainer:
            images = self.trainer.precision_plugin.convert_input(images)
        return images, target

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]

    def batches(self, name: str) -> Batches:
        """Return the images of the split ``name``. A draw without seeds gets the evaluation transform."""
        self._choose_intensity()  # a checkpoint may have been loaded since set-up
        split = self._split(name)
        self.transform_choice.update(split, self._network(), self._trained_on())
        loaded_split, images = self._loaded.get(name, (None, None))
        if images is None or loaded_split is not split or images.transform is not self.transform:
            # Images to predict on are read once, and may have any labels or none.
            labels = Labels.single(np.zeros(len(split)), 1) if name == "predict" else split.labels
            multilabel = self.task == "multi_label"
            images = Batches(
                replace(split, labels=labels), self.transform, multilabel=multilabel, preload=name != "predict"
            )
            self._loaded[name] = (split, images)
        return images

    def _loader(self, name: str, sampler: ShardedBatches | None = None) -> DataLoader:
        if sampler is None:
            sampler = ShardedBatches(self._split(name).labels, self.batch_size)
        if self.batch_size < sampler.num_replicas:
            raise LPLError(
                f"batch_size {self.batch_size} is for all {sampler.num_replicas} devices together. Raise it."
            )
        images = self.batches(name)
        dataset = (
            images if name == "train" or self.in_place_of_images is None else self.in_place_of_images(images, name)
        )
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        return make_loader(dataset, sampler, num_workers=self.num_workers, device=device)

    def _choose_intensity(self) -> None:
        trained = self._trained_on()
        if trained is not None and (trained.transform or trained.intensity):
            self._intensity_choice.follow(trained.intensity)
        elif "train" in self.splits:
            self._intensity_choice.learn_from(self.splits["train"])
        self.splits |= self._intensity_choice.applied_to(self.splits)

    def _needs_training_data(self, stage: str | None) -> bool:
        if stage == "predict" and self.predict_root is not None:
            return False
        if stage in ("test", "predict"):
            return self.test_root is None or self._trained_on() is None
        return True

    def _set_up_training_data(self) -> None:
        renames = self._renames()
        catalog = self._read_training_data(renames)
        trained = self._trained_on()
        catalog = with_final_classes(
            catalog, {} if self.root is not None else renames, trained.class_names if trained else ()
        )
        if self.task == "single_label":
            boxes = "To classify each box: --data.crops true. For whole images: " if catalog.has_boxes else ""
            splitting.check_single_label(catalog, boxes + _USE_A_MULTI_LABEL_RECIPE)
        self._take_note_of(catalog)
        splits, self.tests_on_val = splitting.divide(
            catalog.splits,
            self.select_training_images,
            val_fraction=self.val_fraction,
            test_fraction=self.test_fraction,
            seed=self.subset_seed,
            tested_elsewhere=self.test_root is not None,
            spare_classes_under=self.spare_classes_under,
        )
        self.class_names = catalog.class_names
        self._as_read = {"taxonomy": catalog.taxonomy, "reader": catalog.reader, "renames": renames}
        self.splits |= splits

    def _read_training_data(self, renames: dict[str, str]) -> Catalog:
        """Read ``root``, or else the Datasets, or else the source."""
        trained = self._trained_on()
        crops = self._reads_boxes()
        if self.root is not None:
            options = {"trained": trained, "crops": crops, "renames": renames}
            parts = [_reading().read_training_data(self.root, self.reader, self.task, **options)]
            parts += [_reading().read_test_data(root, self.reader, self.task, **options) for root in self.extra_roots]
            return joined_catalogs(parts) if self.extra_roots else parts[0]
        if self.extra_roots or (not self.datasets and self.source is None):
            raise LPLError("No data was given. Pass --data.root with your folder or table (in Python: root=).")
        if crops:
            raise LPLError(
                "crops=True reads the boxes of root, which may be a DataFrame with a column 'split'. Give that."
            )
        if self.source is not None and not self.datasets:
            return self.source.load()
        class_names = trained.class_names if trained is not None and "train" not in self.datasets else None
        if all(map(is_frame, self.datasets.values())):
            return _reading().read_frames(self.datasets, self.reader, self.task, class_names)
        if any(map(is_frame, self.datasets.values())):
            raise LPLError("Give all splits as DataFrames, or all as Datasets.")
        unknown = getattr(self._model(), "unknown_targets", False)
        return catalog_of(self.datasets, class_names, task=self.task, unknown=unknown)

    def _set_up_test_root(self, test_root: str | Path | DataFrame) -> None:
        trained = self._trained_on()
        catalog = _reading().read_test_data(
            test_root, self.reader, self.task, trained=trained, crops=self._reads_boxes(), renames=self._renames()
        )
        if self.task == "single_label":
            splitting.check_single_label(catalog, "The model is single-label: give each image of test_root one label.")
        self._take_note_of(catalog)
        if trained is not None and not self.class_names:
            self.class_names = trained.class_names
        if self.takes_unseen_classes and self.task == "single_label":
            parts = splitting.with_unseen_classes(catalog, self.class_names)
            self._whole_test_split, self.splits["test"], self.unseen_classes = parts
        else:
            self.splits["test"] = splitting.split_to_test_on(catalog, self.class_names)

    def _set_up_prediction(self) -> None:
        if self.predict_root is None:
            self.splits["predict"] = self._whole_test_split or self._split("test")
            return
        trained = self._trained_on()
        catalog = _reading().read_prediction_data(
            self.predict_root,
            self.reader,
            None if trained is None else trained.intensity,
            crops=self._reads_boxes(),
            min_confidence=self.min_confidence,
            trained=trained,
        )
        self._file_check.bad_rows += catalog.problems
        self.splits["predict"] = catalog.splits["predict"]

    def _take_note_of(self, catalog: Catalog) -> None:
        inform(*catalog.notes, *map(str, catalog.accounts))
        self._file_check.bad_rows += catalog.problems

    def _renames(self) -> dict[str, str]:
        if self.rename is None:
            return getattr(self._trained_on(), "renames", {})
        replace_arguments(self, rename=None)  # a checkpoint keeps the names, and not the file
        return _reading().read_renames(self.rename)

    def _reads_boxes(self) -> bool:
        trained = self._trained_on()
        return bool(trained and trained.crops) if self.crops is None else self.crops

    def _split(self, name: str) -> Split:
        if name not in self.splits:
            fractions = {"val": self.val_fraction, "test": self.test_fraction}
            raise splitting.missing_split(name, self.splits, fractions.get(name, 0))
        return self.splits[name]

    def _model(self) -> LightningModule | None:
        return self.trainer.lightning_module if self.trainer else self.served_model

    def _trained_on(self) -> DataInfo | None:
        return getattr(self._model(), "data_info", None)

    def _network(self) -> torch.nn.Module | None:
        return getattr(self._model(), "network", None)


@with_inherited_arguments
class BalancedDataModule(ImageDataModule):
    """Single-label images, used as they are."""


@with_inherited_arguments
class LongTailDataModule(ImageDataModule):
    """Single-label images with a long tail: their own, or one cut from the training split.

    Args:
        imbalance_ratio: Cut the training split so that its largest class is this many times its smallest. Classes keep
            their rank, and one that is already small enough loses nothing. None takes the data as it is.
        profile: ``"exponential"`` decay over the classes, or a ``"step"`` down for the second half of them.
    """

    def __init__(
        self,
        root: str | Path | DataFrame | None = None,
        *,
        imbalance_ratio: float | None = None,
        profile: Profile = "exponential",
        **kwargs: Any,
    ) -> None:
        super().__init__(root, **kwargs)
        check_range("imbalance_ratio", imbalance_ratio, 1)
        check_choice("profile", profile, "exponential", "step")
        self.imbalance_ratio = imbalance_ratio
        self.profile = profile

    def select_training_images(self, labels: Labels) -> Indices:
        if self.imbalance_ratio is None:
            return super().select_training_images(labels)
        cut = cut_multilabel_tail if self.task == "multi_label" else cut_tail
        kept = cut(labels, self.imbalance_ratio, self.profile, self.subset_seed)
        counts = labels.take(kept).counts
        inform(
            f"The long tail keeps {len(kept)} of {len(labels)} training images, "
            f"from {counts.max()} down to {counts.min()} per class."
        )
        return kept


@with_inherited_arguments
class MultiLabelLongTailDataModule(LongTailDataModule):
    """Multi-label images with a long tail, drawn class-aware. Targets are float 0/1 vectors.

    ``sampling=Sampling()`` shuffles instead. Where labels
    co-occur, a cut only comes near its ratio.
    """

    task: Task = "multi_label"
    default_sampling = ClassAwareSampling
