"""What ``tuning=`` does to a classifier under a Trainer: it chooses the backbone, and fits the head on features."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lpl_lightning.checkpoints.contents import follow_blueprints
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.loaders import Batches, FeatureBatches
from lpl_lightning.data.sampling import Draw, Sampling, SquareRootSampling
from lpl_lightning.data.transforms import ScaledPhotos, Transform
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.decisions.rule import DecisionRule
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.embedding import Embedder, feature_batches
from lpl_lightning.functional.targets import Task, one_hot
from lpl_lightning.modules import binding
from lpl_lightning.modules.fitting import Fitting
from lpl_lightning.modules.subclassing import note_calls, overrides
from lpl_lightning.networks import Backbone, BackboneChoice, Head, TransformersBackbone
from lpl_lightning.networks.feature_maps import class_means, feature_map_for
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.training.evaluation import held_out_results, on_device, plain_scores, validating
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.tuning import head_training
from lpl_lightning.tuning.cross_validation import shuffled
from lpl_lightning.tuning.head_training import in_parts
from lpl_lightning.tuning.race import Race
from lpl_lightning.tuning.search import FittedHead, OutOfFold, fit_head, rehearse
from lpl_lightning.tuning.table import record_as_text
from lpl_lightning.utilities import compat, distributed
from lpl_lightning.utilities.hardware import embedding_dtype
from lpl_lightning.utilities.messages import LPLError, show, warn
from lpl_lightning.utilities.parts import arguments_of, describe, rebuild, replace_arguments

_MOST_TILES = 16  # each takes a pass through the network


def reads_features(model: Any) -> bool:
    """Whether features can stand in for the images: tuning has left only the head to train, and ``forward`` is ours."""
    return model.tuning is not None and model.adapters is None and not overrides(model, "forward")


class FrozenFitting(Fitting):
    """Holds all that one classifier's tuning needs to remember. The classifier keeps the result.

    Without adapters no epoch runs. The Trainer gives the device, the precision and the processes.
    """

    def __init__(self, settings: HeadTuning) -> None:
        super().__init__()
        self.settings = settings
        self._chosen: dict[str, Any] = {}  # the record of the backbone's race, and of its features
        self._emphasis: Callable[[Tensor, Tensor], Tensor] | None = None
        self._given_epochs: tuple[Any, Any] | None = None

    def default_head(self, network: nn.Module, task: Task) -> Head:
        return head_training.default_head(task)

    def check_parts(self, model: Any) -> None:
        if model.second_stage is not None:
            raise LPLError("Tuning already fits the head alone. Leave out second_stage=, or its overlay.")
        if model.mixing is not None and model.adapters is None:
            raise LPLError(
                "Mixup and CutMix need epochs on images, but tuning without adapters fits the head on cached "
                "features.\nUse --config photos_adapt (in Python, adapters=Adapters()), or leave the mixing out."
            )
        if getattr(model.loss, "needs_clean_batch", False):
            raise LPLError(
                f"{type(model.loss).__name__} needs validation images in every step, but tuning fits the head on "
                "cached features.\nUse a recipe that trains the whole network, such as long_tail."
            )

    def prepare_network(self, model: Any) -> None:
        if not isinstance(model.network, BackboneChoice):
            binding.freeze(model.network, model.adapters)

    def build_head(self, model: Any, width: int, info: DataInfo) -> None:
        feature_map = feature_map_for(width, info.num_samples, multilabel=info.task == "multi_label")
        head_training.build_with_map(model.head, feature_map, len(info.class_names))
        # Beside adapters, Adam's small steps on a few images would undo what the class means give the rare classes.
        model.head.requires_grad_(model.adapters is None)

    def training_logits(self, logits: Tensor, target: Tensor) -> Tensor:
        return logits if self._emphasis is None else self._emphasis(logits, target)

    def choices(self, model: Any) -> dict[str, Any]:
        return {"network": describe(model.network)} if self._chosen else {}

    def restore_choices(self, model: Any, arguments: dict[str, Any]) -> None:
        if isinstance(model.network, BackboneChoice) and arguments.get("network") is not None:
            with loading_weights("never"), torch.random.fork_rng(devices=[]):
                self._use_network(model, rebuild(arguments["network"]))
        width = getattr(model.network, "num_features", None)
        follow_blueprints(model, arguments.get("network"))
        if width != getattr(model.network, "num_features", None) and hasattr(model.head, "last"):
            del model.head.last  # it is built anew, for the stored choice of features
            model.head.neck = nn.Identity()

    def restore_record(self, model: Any) -> None:
        record = model.tuning_record or {}
        self._chosen = {key: record[key] for key in ("race", "features") if key in record}
        if model.chooses_method and "loss" in record:
            model.use_method(rebuild(record["perturbation"]), rebuild(record["loss"]))

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit" and pl_module.adapters is None:
            self._given_epochs = (trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps)
            trainer.fit_loop.max_epochs = 0
            trainer.num_sanity_val_steps = 0
        data = compat.current_datamodule(trainer)
        if isinstance(data, ImageDataModule) and reads_features(pl_module):
            data.in_place_of_images = partial(self._feature_batches, trainer, data.batch_size)
        if isinstance(data, ImageDataModule) and self._emphasises_rare(pl_module) and _leaves_the_order_to_us(data):
            data.in_place_of_shuffling = SquareRootSampling()

    def check_training_data(self, trainer: Trainer, model: Any) -> None:
        """Also choose the backbone and its features, which the head's size depends on."""
        data = compat.current_datamodule(trainer)
        if not isinstance(data, ImageDataModule):
            raise LPLError(
                "tuning= needs one of our DataModules. Wrap your Dataset: LongTailDataModule(train_dataset=...)."
            )
        model.check_classes(data.task, data.class_names)
        super().check_training_data(trainer, model)
        if isinstance(model.network, BackboneChoice) or self._chooses_features(model):
            self._choose_backbone(trainer, model, data)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_fit_start(trainer, pl_module)
        data = compat.current_datamodule(trainer)
        if overrides(pl_module, "forward"):
            _check_uses_head(trainer, pl_module, data)
        if pl_module.adapters is None or pl_module.tuning_record is None:  # else the adapters' training goes on
            self._fit_head(trainer, pl_module, data)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not self._emphasises_rare(pl_module):
            return
        data = compat.current_datamodule(trainer)
        zeros = [0.0] * len(data.class_counts)
        margins = torch.tensor(pl_module.tuning_record.get("margins") or zeros, device=pl_module.device)
        offsets = square_root_offsets(data.class_counts) if data.in_place_of_shuffling else torch.tensor(zeros)
        self._emphasis = partial(emphasised, offsets=offsets.to(pl_module.device), margins=margins)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        if self._given_epochs is not None:
            trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps = self._given_epochs
        self._given_epochs = self._emphasis = None
        data = compat.current_datamodule(trainer)
        if isinstance(data, ImageDataModule):
            data.in_place_of_images = data.in_place_of_shuffling = None

    def _emphasises_rare(self, model: Any) -> bool:
        """The fixed head knows a rare class's few images by heart, so they would give the adapters no gradient. They
        are therefore drawn more often, and made as hard as new images are.

        A given method is left as it is: some losses scale the logits, and would scale the emphasis too.
        """
        is_asked = self.settings.emphasise_rare and model.adapters is not None
        return is_asked and model.chooses_method and model.task == "single_label"

    def _use_network(self, model: Any, network: nn.Module) -> None:
        """Put the chosen backbone in the place of the ``BackboneChoice``, as if it had been given."""
        model.network = network
        if "network" in arguments_of(model):
            replace_arguments(model, network=network)
        self.prepare_network(model)

    def _embedder(
        self, trainer: Trainer, network: nn.Module, transform: Transform | None, *, must_store: bool
    ) -> Embedder:
        device = trainer.strategy.root_device
        return Embedder(
            network,
            transform,
            feature_folder(self.settings.cache),
            device=device,
            dtype=embedding_dtype(trainer.precision, device),
            must_store=must_store,
            show_progress=trainer.progress_bar_callback is not None,
        )

    def _feature_batches(self, trainer: Any, batch_size: int, images: Batches, name: str) -> FeatureBatches:
        embed = self._embedder(trainer, trainer.lightning_module.network, images.transform, must_store=False)
        return feature_batches(embed, images, name, batch_size)

    def _chooses_features(self, model: Any) -> bool:
        """A head that has its width, or a subclass's own ``forward``, relies on the features as they are."""
        is_bound = hasattr(model.head, "last") or model.head.in_features or overrides(model, "forward")
        is_ours = type(model.network) in (TransformersBackbone, BackboneChoice)
        return self.settings.choose_features and is_ours and not is_bound

    def _choose_backbone(self, trainer: Trainer, model: Any, data: ImageDataModule) -> None:
        train = data.splits["train"]

        def embedder_for(network: Backbone) -> Embedder:
            data.transform_choice.choose(train, network, None)
            return self._embedder(trainer, network, data.transform, must_store=True)

        channels = _channels_apart(model, data) if self._chooses_features(model) else None
        race = Race(train, embedder_for, data.task == "multi_label", self.settings.folds, data.seed % 2**32, channels)
        if isinstance(model.network, BackboneChoice):
            all_images = sum(map(len, data.splits.values()))
            winner, self._chosen = race.of_backbones(model.network, all_images, pairs=model.adapters is None)
            self._use_network(model, winner)
        else:
            with _without_adapters(model):
                self._chosen = race.of_features(model.network)
        data.transform_choice.choose(train, model.network, None)

    def _fit_head(self, trainer: Trainer, model: Any, data: ImageDataModule) -> None:
        """Embed the training images, and fit a copy of the head. Every process gets the result."""
        given = None if model.chooses_method else head_training.given_method(model.perturbation, model.loss)
        images = data.batches("train")
        labels, groups = images.split.labels, images.split.groups
        target = labels.target(images.multilabel)
        if given is not None:
            distributed.run_on_first(partial(rehearse, model.head, given, target))
        if not getattr(model.network, "is_pretrained", True):
            warn("The frozen network has random weights. For pretrained ones: --model.network.weights DEFAULT.")
        with _without_adapters(model):
            features = self._embedder(trainer, model.network, images.transform, must_store=True)(images.split, "train")

        def sampled(rows: Tensor, epoch: int) -> Tensor:
            return torch.from_numpy(data.sampling.order(labels.take(rows.numpy()), data.seed, epoch))

        fit = partial(
            fit_head,
            features,
            target,
            model.head.last.out_features,
            groups=None if groups is None else torch.from_numpy(groups),
            settings=self.settings,
            head=model.head,
            method=given,
            decisions=model.decisions if model.adapters is None else None,  # adapters are about to change the logits
            offsets=model.adapters is None,
            draws=sampled if data.sampling_given else shuffled,
            sampling=data.sampling,
            seed=data.seed % 2**32,
            show_progress=trainer.progress_bar_callback is not None,
        )
        self._hand_over(distributed.run_on_first(fit), model, given, features)

    def _hand_over(self, fitted: FittedHead, model: Any, given: head_training.Method | None, features: Tensor) -> None:
        """Give the classifier the head, the method, the decisions and the record."""
        model.head.load_state_dict(fitted.head.state_dict())  # copied in: the optimiser and DDP hold the parameters
        record: dict[str, Any] = fitted.record | self._chosen | {"scores": {}}
        if given is None:
            model.use_method(fitted.method.perturbation, fitted.method.loss)
            record |= {"perturbation": describe(model.perturbation), "loss": describe(model.loss)}
        else:
            for own, trained in zip(given.parts(), fitted.method.parts(), strict=True):
                own.load_state_dict(trained.state_dict())
        if self._emphasises_rare(model):
            record["margins"] = memory_margins(fitted.head, features, fitted.out_of_fold).tolist()
        if fitted.out_of_fold is not None:
            model.decision_rule = DecisionRule(method=fitted.decisions.method, prior=model.decision_rule.prior)
            results = held_out_results(model, fitted.out_of_fold)
            model.details["cv"] = {name: value.cpu() for name, value in results.items() if value.ndim}
            record["scores"] = plain_scores(model, results)
            fitted.decisions.add_scores(record["scores"])
        model.decision_rule = replace(fitted.decisions, prior=model.decision_rule.prior)
        model.tuning_record = record
        model.out_of_fold = fitted.out_of_fold
        show("", record_as_text(record), "")


def _without_adapters(model: Any) -> AbstractContextManager[None]:
    return nullcontext() if model.adapters is None else model.adapters.detached()


def _channels_apart(model: Any, data: ImageDataModule) -> list[str]:
    """Name the tiles to embed apart, or give one name for the whole image.

    Tiles stay together if the user has set the size of the input, or if adapters train on crops of it.
    """
    intensity = data.splits["train"].intensity
    given = data.transform_choice.given
    follows_network = given is None or (type(given) is ScaledPhotos and arguments_of(given)["size"] is None)
    if intensity is None or intensity.num_tiles > _MOST_TILES or not follows_network or model.adapters is not None:
        return ["all"]
    return intensity.tile_names


def _leaves_the_order_to_us(data: ImageDataModule) -> bool:
    return type(data.sampling) is Sampling and not data.sampling_given and not overrides(data, "train_dataloader")


def _check_uses_head(trainer: Trainer, model: Any, data: ImageDataModule) -> None:
    model._used.discard("head")
    with ExitStack() as hooks, validating(trainer, model), trainer.precision_plugin.forward_context():
        for hook in note_calls(model, "head"):
            hooks.enter_context(hook)
        model(model.unpack(on_device(trainer, data.batches("train")[Draw(np.arange(1), None)]))[0])
    if "head" not in model._used:
        raise LPLError(f"tuning= fits self.head, which {type(model).__name__}.forward does not call. Call super().")


def memory_margins(head: Head, features: Tensor, out_of_fold: OutOfFold | None) -> Tensor:
    """Return, per class, how much higher ``head`` scores its own training images than it would score new ones.

    A class without out-of-fold logits has a single image or group, which the head knows best. It gets the largest.

    Args:
        head: Trained on all of ``features``, in eval mode.
        features: Of the training images, shape (N, D).
        out_of_fold: Single-label logits of heads that were trained in the same way. None gives zeros.
    """
    num_classes = head.last.out_features
    if out_of_fold is None:
        return torch.zeros(num_classes)
    target = out_of_fold.target
    logits = in_parts(lambda rows: head(rows)[0], features[out_of_fold.images])
    gaps = logits.gather(1, target[:, None]) - out_of_fold.logits.gather(1, target[:, None])
    margins = class_means(gaps, target, num_classes)[:, 0].clamp_min(0)
    if head.class_scales is not None:  # training runs without them
        margins = margins / head.class_scales
    unscored = target.bincount(minlength=num_classes) == 0
    return margins.masked_fill(unscored, float(margins.max()))


def emphasised(logits: Tensor, target: Tensor, *, offsets: Tensor, margins: Tensor) -> Tensor:
    """Return the training logits with each class's offset added, and the margin taken from an image's own class."""
    members = one_hot(target, logits.shape[1], logits.dtype)
    return logits + offsets.to(logits) - members * margins.to(logits)


def square_root_offsets(class_counts: list[int]) -> Tensor:
    """Return the log of each class's share of square-root draws over its share of the data.

    With these added to the logits, a method teaches the prior that it would teach under plain shuffling.
    """
    prior = training_prior(class_counts)
    drawn = prior.sqrt() / prior.sqrt().sum()
    return (drawn / prior).log().float()
