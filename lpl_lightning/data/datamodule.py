"""What the three DataModules share."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from torch.utils.data import DataLoader, Dataset

from lpl_lightning import distributed
from lpl_lightning.class_aware import Task
from lpl_lightning.data.batches import Batches, raw_image
from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.checking import BadFiles, usable
from lpl_lightning.data.datasets import catalog_of
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.labels import Indices, Labels
from lpl_lightning.data.readers import Reader, read_data
from lpl_lightning.data.readers.further import read_further
from lpl_lightning.data.readers.unlabelled import read_unlabelled
from lpl_lightning.data.sampling import ClassBalancedSampling, Sampling, ShardedBatches, scramble
from lpl_lightning.data.sources import Source
from lpl_lightning.data.splitting import check_single_label, split_to_test_on, with_held_out
from lpl_lightning.data.transforms import DRAWS_PER_IMAGE, Transform, default_transform
from lpl_lightning.errors import LPLError, check_choice, check_range
from lpl_lightning.parts import NotDescribableError, Part, describe

_SPLITS_OF_STAGE = {"validate": ["val"], "test": ["test"], "predict": ["predict"]}


class ImageDataModule(Part, LightningDataModule):
    """Reads, splits, checks and loads labelled images.

    Args:
        root: A folder or label table; its layout is detected.
        reader: Overrides the detection, or passes options to it. ``test_root`` and ``predict_root`` get those
            options that fit them.
        source: The data set to use when there is no ``root``, such as ``CIFAR100()``.
        train_dataset: Any Dataset of (inputs, target), instead of ``root``. PIL and uint8 images get ``transform``;
            other inputs pass as they are.
        val_dataset: Likewise.
        test_dataset: Likewise.
        test_root: Other labelled images to test on. With a trained model, no training data is needed.
        predict_root: An image, folder or list to predict on. None predicts on the test split.
        transform: None takes the trained model's, or else one that suits the size of the images.
        sampling: How training images are drawn. None shuffles single-label data, and is class-aware for multi-label.
        batch_size: Images per step, over all devices together.
        num_workers: Loader processes per device, for images that are not in memory.
        drop_last: Leave out each training epoch's last, incomplete batch.
        val_fraction: Share of each class to hold out, if there is no validation split.
        test_fraction: The same for testing. With no test split at all, the validation split stands in.
        subset_seed: Seed of the long-tail cut and of what is held out, apart from the run's seed.
        bad_files: What missing and unreadable files do: stop the run before training, get skipped, or go unchecked.
    """

    task: Task = "single_label"
    default_sampling: type[Sampling] = Sampling

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        reader: Reader | None = None,
        source: Source | None = None,
        train_dataset: Dataset | None = None,
        val_dataset: Dataset | None = None,
        test_dataset: Dataset | None = None,
        test_root: str | Path | None = None,
        predict_root: str | Path | None = None,
        transform: Transform | None = None,
        sampling: Sampling | None = None,
        batch_size: int = 128,
        num_workers: int = 0,
        drop_last: bool = True,
        val_fraction: float = 0.0,
        test_fraction: float = 0.0,
        subset_seed: int = 0,
        bad_files: BadFiles = "stop",
    ) -> None:
        super().__init__()
        check_range("batch_size", batch_size, 1)
        check_range("num_workers", num_workers)
        check_range("val_fraction", val_fraction, 0, 0.9)
        check_range("test_fraction", test_fraction, 0, 0.9)
        check_range("subset_seed", subset_seed, 0, 2**32 - 1)
        check_choice("bad_files", bad_files, "stop", "skip", "unchecked")
        if not isinstance(root, str | os.PathLike | None):
            raise LPLError(f"root must be a path, not a {type(root).__name__}. Pass a Dataset as train_dataset=.")
        if not isinstance(transform, Transform | None):
            raise LPLError("transform must be an lpl_lightning.data.Transform. Put other transforms in your Dataset.")
        given = {"train": train_dataset, "val": val_dataset, "test": test_dataset}
        self.datasets = {split: dataset for split, dataset in given.items() if dataset is not None}
        if root is not None and self.datasets:
            raise LPLError("Give either root or Datasets, not both.")
        self.root, self.reader, self.source = root, reader, source
        self.test_root, self.predict_root = test_root, predict_root
        self.transform, self.sampling = transform, sampling or self.default_sampling()
        self.batch_size, self.num_workers, self.drop_last = batch_size, num_workers, drop_last
        self.val_fraction, self.test_fraction, self.subset_seed = val_fraction, test_fraction, subset_seed
        self.bad_files = bad_files
        self.seed = torch.initial_seed() % 2**63
        self.class_names: list[str] = []
        self.splits: dict[str, Split] = {}
        self.tests_on_val = False
        self._chosen_transform: Transform | None = None
        self._problems: list[str] = []
        self._checked: set[str] = set()
        self._batches: dict[str, Batches] = {}
        self._train_sampler: ShardedBatches | None = None

    @property
    def class_counts(self) -> list[int]:
        """Training images per class, once ``setup`` has run."""
        return self._split("train").labels.counts.tolist()

    @property
    def num_classes(self) -> int:
        return len(self.class_counts)

    @property
    def data_info(self) -> DataInfo | None:
        """What a model needs to know of the training data, or None if that has not been read."""
        if "train" not in self.splits:
            return None
        try:
            transform = describe(self.transform)
        except NotDescribableError:
            transform = None
        return DataInfo(self.task, self.class_names, self.class_counts, len(self.splits["train"]), transform)

    def select_training_images(self, labels: Labels) -> Indices:
        """Return the positions of the training images to keep. The long-tail modules cut their tail here."""
        return np.arange(len(labels))

    def prepare_data(self) -> None:
        if self._needs_training_data(self.trainer.state.fn if self.trainer else None):
            if self.root is not None and self.reader:
                self.reader.prepare()
            elif self.root is None and not self.datasets and self.source:
                self.source.prepare()

    def setup(self, stage: str | None = None) -> None:
        if self.trainer:
            self.seed = self.trainer.strategy.broadcast(self.seed)
        if self._needs_training_data(stage) and "train" not in self.splits:
            self._divide(self._read())
        if self.test_root is not None and stage != "validate" and "test" not in self.splits:
            self._read_test_root()
        if stage == "predict" and "predict" not in self.splits:
            if self.predict_root is None:
                self.splits["predict"] = self._split("test")
            else:
                catalog = read_further(self.predict_root, self.reader, partial(read_unlabelled, self.predict_root))
                self.splits["predict"] = self._accept(catalog).splits["predict"]
        self._check(_SPLITS_OF_STAGE.get(stage or "fit", ["train", "val", "test"]))

    def train_dataloader(self) -> DataLoader:
        self._train_sampler = self._sampler("train", sampling=self.sampling, drop_last=self.drop_last, seed=self.seed)
        if self.trainer:  # on resuming, workers start fetching before Lightning has set the epoch
            self._train_sampler.set_epoch(self.trainer.fit_loop.epoch_progress.current.processed)  # type: ignore[attr-defined]
        return self._loader("train", self._train_sampler)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if "val" not in self.splits and self.trainer and self.trainer.state.fn == "fit":
            warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
            return []
        return self._loader("val", self._sampler("val"))

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", self._sampler("test"))

    def predict_dataloader(self) -> DataLoader:
        return self._loader("predict", self._sampler("predict"))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Augment and normalise uint8 images on the device."""
        images, target = batch if isinstance(batch, tuple | list) and len(batch) == 2 else (None, None)
        if self.transform is None or not isinstance(images, torch.Tensor) or images.dtype != torch.uint8:
            return batch
        draws = None
        if self.trainer and self.trainer.training and self._train_sampler:
            seeds = self._train_sampler.seeds(self.trainer.fit_loop.epoch_loop.batch_progress.current.ready)
            bits = scramble(seeds[:, None], np.arange(DRAWS_PER_IMAGE)) >> np.uint64(44)
            draws = torch.from_numpy(bits.astype(np.float32) / 2**20).to(images.device)
        images = self.transform.finish(images, draws)
        return self.trainer.precision_plugin.convert_input(images) if self.trainer else images, target

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]

    def _needs_training_data(self, stage: str | None) -> bool:
        if stage == "predict" and self.predict_root is not None:
            return False
        return not (stage == "test" and self.test_root is not None and self._trained_on())

    def _trained_on(self) -> DataInfo | None:
        return getattr(self.trainer.lightning_module, "data_info", None) if self.trainer else None

    def _read(self) -> Catalog:
        if self.datasets:
            trained = None if "train" in self.datasets else self._trained_on()
            return self._accept(catalog_of(self.datasets, trained.class_names if trained else None), self.task)
        if self.root is not None:
            return self._accept(read_data(self.root, self.reader, self.task), self.task)
        if self.source is None:
            raise LPLError("No data was given. Pass --data.root with your folder or table (in Python: root=).")
        return self._accept(self.source.load(), self.task)

    def _accept(self, catalog: Catalog, task: Task | None = None) -> Catalog:
        if task == "single_label":
            check_single_label(catalog)
        for note in catalog.notes:
            rank_zero_info(note)
        self._problems += catalog.problems
        return catalog

    def _divide(self, catalog: Catalog) -> None:
        splits = dict(catalog.splits)
        if self.test_root is not None:
            splits.pop("test", None)
        if "train" in splits:
            splits["train"] = splits["train"].take(self.select_training_images(splits["train"].labels))
            fractions = {"test": self.test_fraction * (self.test_root is None), "val": self.val_fraction}
            splits = with_held_out(splits, fractions, self.subset_seed)
        if "test" not in splits and "val" in splits and self.test_root is None:
            splits["test"], self.tests_on_val = splits["val"], True
            rank_zero_info("There is no test split, so the validation split stands in for it.")
        unlabelled = np.count_nonzero(splits["train"].labels.sizes == 0) if "train" in splits else 0
        if unlabelled and isinstance(self.sampling, ClassBalancedSampling):
            rank_zero_warn(
                f"Sampling by class never draws the {unlabelled} training image(s) without a label. "
                "To train on them too: --config method/bce (in Python: sampling=Sampling())."
            )
        self.class_names, self.splits = catalog.class_names, self.splits | splits

    def _read_test_root(self) -> None:
        assert self.test_root is not None
        read = partial(read_data, self.test_root, task=self.task)
        catalog = self._accept(read_further(self.test_root, self.reader, read), self.task)
        if not self.class_names and (trained := self._trained_on()):
            self.class_names = trained.class_names
        self.splits["test"] = split_to_test_on(catalog, self.class_names, self.test_root)

    def _check(self, names: list[str]) -> None:
        """Report all bad rows and files of these splits together, and choose the transform."""
        names = [name for name in names if name in self.splits and name not in self._checked]
        self.splits |= usable({name: self.splits[name] for name in names}, self._problems, self.bad_files)
        self._problems = []
        self._checked.update(names)
        if names and "train" in self.splits and self.transform is None:
            self._choose_transform(self.splits["train" if "train" in names else names[0]])

    def _choose_transform(self, split: Split) -> None:
        if (trained := self._trained_on()) and trained.transform:
            if describe(self.transform) != trained.transform:
                self.transform = self._chosen_transform = trained.build_transform()
            return
        if self.transform is not None:
            return
        with isolate_rng():
            sample = [raw_image(split, image) for image in range(0, len(split), max(1, len(split) // 8))]
        if isinstance(sample[0], Image.Image):
            if trained:
                raise LPLError("The model has no stored transform for images. Give the one it was trained with.")
            self.transform = self._chosen_transform = default_transform(sample, multilabel=self.task == "multi_label")

    def _split(self, name: str) -> Split:
        if name not in self.splits:
            cure = f"Hold one out: --data.{name}_fraction 0.1 (in Python: {name}_fraction=0.1)"
            cure = "Give it a train folder or rows" if name == "train" else cure
            raise LPLError(f"The data has no {name} split. {cure}." if self.splits else "Call setup() first.")
        return self.splits[name]

    def _sampler(self, name: str, **options: Any) -> ShardedBatches:
        rank, world_size = distributed.rank(), distributed.world_size()
        if self.batch_size < world_size:
            raise LPLError(f"batch_size {self.batch_size} is for all {world_size} devices together. Raise it.")
        return ShardedBatches(self._split(name).labels, self.batch_size, rank=rank, world_size=world_size, **options)

    def _loader(self, name: str, sampler: ShardedBatches) -> DataLoader:
        if self.transform is None or self.transform is self._chosen_transform:  # a checkpoint may have come since
            self._choose_transform(self.splits[name])
        if name not in self._batches or self._batches[name].transform is not self.transform:
            split = self.splits[name]
            if name == "predict":
                split = replace(split, labels=Labels.single(np.zeros(len(split)), 1))
            self._batches[name] = Batches(split, self.transform, multilabel=self.task == "multi_label")
        batches = self._batches[name]
        ready = batches.pixels is not None and not (name == "train" and self.transform and self.transform.per_image)
        return DataLoader(
            batches,
            batch_size=None,
            sampler=sampler,
            num_workers=0 if ready else min(self.num_workers, os.cpu_count() or 1),
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # or the loader would draw from the global one
        )
