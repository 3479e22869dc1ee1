"""The frozen network's path inside a Trainer: its device, precision and processes, and no epochs."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lpl_lightning import _compat, distributed
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.transforms import Transform
from lpl_lightning.errors import LPLError
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.features.race import race
from lpl_lightning.hardware import embedding_dtype
from lpl_lightning.networks import Backbone, BackboneChoice, Head
from lpl_lightning.tuning import Decisions, HeadTuning
from lpl_lightning.tuning.cross_validation import shuffled
from lpl_lightning.tuning.fitting import FittedHead, fit_head, rehearse
from lpl_lightning.tuning.methods import Method


class NoEpochs(Callback):
    """Keeps one fit from running epochs, and then gives the Trainer its settings back."""

    def __init__(self) -> None:
        self._given: tuple[Any, Any] | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._given = (trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps)
        trainer.fit_loop.max_epochs = 0
        trainer.num_sanity_val_steps = 0

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._given is not None:
            trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps = self._given
        self._given = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")


def training_data(trainer: Trainer) -> ImageDataModule:
    data = _compat.current_datamodule(trainer)
    if not isinstance(data, ImageDataModule):
        raise LPLError(
            "tuning= needs one of our DataModules. Wrap your Dataset: LongTailDataModule(train_dataset=...)."
        )
    return data


def embedder_of(
    trainer: Trainer, network: nn.Module, transform: Transform | None, settings: HeadTuning, *, must_store: bool
) -> Embedder:
    device = trainer.strategy.root_device
    return Embedder(
        network,
        transform,
        feature_folder(settings.cache),
        device=device,
        dtype=embedding_dtype(trainer.precision, device),
        must_store=must_store,
        show_progress=trainer.progress_bar_callback is not None,
    )


def race_backbones(
    trainer: Trainer, choice: BackboneChoice, settings: HeadTuning, *, pairs: bool
) -> tuple[Backbone, list[dict[str, Any]]]:
    """Return the backbone that suits the training images best, and the table of the race."""
    data = training_data(trainer)

    def embedder_for(network: Backbone) -> Embedder:
        return embedder_of(trainer, network, data._transform_for(network), settings, must_store=True)

    winner, table = race(
        choice,
        data.splits["train"],
        embedder_for,
        multilabel=data.task == "multi_label",
        pairs=pairs,
        folds=settings.folds,
        seed=data.seed % 2**32,
        all_images=sum(map(len, data.splits.values())),
    )
    data._transform_for(winner)
    return winner, table


def fit_head_of(
    trainer: Trainer,
    network: nn.Module,
    head: Head,
    settings: HeadTuning,
    method: Method | None,
    decisions: Decisions | None,
) -> tuple[FittedHead, Tensor]:
    """Embed the training images and fit a copy of the head. Every process gets the result, and the features."""
    data = training_data(trainer)
    images = data.batches("train")
    labels, groups = images.split.labels, images.split.groups
    target = labels.target(images.multilabel)
    if method is not None:
        distributed.run_on_first(partial(rehearse, head, method, target))
    if not getattr(network, "is_pretrained", True):
        rank_zero_warn("The frozen network has random weights. For pretrained ones: --model.network.weights DEFAULT.")
    features = embedder_of(trainer, network, images.transform, settings, must_store=True)(images.split, "train")

    def sampled(rows: Tensor, epoch: int) -> Tensor:
        return torch.from_numpy(data.sampling.order(labels.take(rows.numpy()), data.seed, epoch))

    fit = partial(
        fit_head,
        features,
        target,
        head.last.out_features,
        groups=None if groups is None else torch.from_numpy(groups),
        settings=settings,
        head=head,
        method=method,
        decisions=decisions,
        draws=sampled if data.sampling_given else shuffled,
        sampling=data.sampling,
        seed=data.seed % 2**32,
        show_progress=trainer.progress_bar_callback is not None,
    )
    return distributed.run_on_first(fit), features
