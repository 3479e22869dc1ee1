"""Readying a classifier for a Trainer's call, before any other callback acts."""

from dataclasses import replace
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from lpl_lightning.callbacks.logit_perturbation import LogitPerturbationCallback, OwnedPerturbationCallback
from lpl_lightning.callbacks.trainer_state import datamodule_has_unknown, datamodule_info, training_data_info
from lpl_lightning.checkpoints.resuming import SameCheckpoint, check_same_checkpoint
from lpl_lightning.data.info import DataInfo
from lpl_lightning.functional.targets import Task, as_counts
from lpl_lightning.modules import binding
from lpl_lightning.modules.subclassing import ArgumentCheck, overrides
from lpl_lightning.networks import Backbone, BackboneChoice, Head, LinearHead
from lpl_lightning.perturbations.class_aware import warn_of_degenerate_classes
from lpl_lightning.training.averaging import OwnedAveraging
from lpl_lightning.training.evaluation import check_has_clean_batches, decide_on_validation
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError


class Fitting(Callback):
    """Acts for one classifier before other callbacks, whereas Lightning calls a module's own hooks after them.

    Weight averaging, for one, copies the module in its ``setup`` and overwrites it in its ``on_train_end``.
    ``tuning=`` brings a subclass, which fits the head in its own way.
    """

    def __init__(self) -> None:
        self.waits_for_data = False
        self._training_info: DataInfo | None = None
        self._exact_counts: dict[str, Tensor] = {}

    # What a subclass changes

    def default_head(self, network: nn.Module, task: Task) -> Head | None:
        """A ``Backbone`` gives features. Any other network is taken to give logits."""
        return LinearHead() if isinstance(network, Backbone) else None

    def check_parts(self, model: Any) -> None:
        if isinstance(model.network, BackboneChoice):
            raise LPLError("BackboneChoice needs tuning=HeadTuning(), as in --config auto. Or name one backbone.")

    def prepare_network(self, model: Any) -> None:
        if model.adapters is not None:
            binding.freeze(model.network, model.adapters)

    def build_head(self, model: Any, width: int, info: DataInfo) -> None:
        model.head.build(width, len(info.class_names))

    def training_logits(self, logits: Tensor, target: Tensor) -> Tensor:
        return logits

    def choices(self, model: Any) -> dict[str, Any]:
        """Return, as plain data, the arguments of the classifier that fitting has replaced."""
        return {}

    def restore_choices(self, model: Any, arguments: dict[str, Any]) -> None:
        """Take those arguments from a stored classifier's."""

    def restore_record(self, model: Any) -> None:
        """Follow a ``tuning_record`` that has been loaded."""

    # Under a Trainer

    def install(self, trainer: Trainer, model: Any) -> None:
        """Put the classifier's own callbacks first, for this call."""
        own: list[Callback] = [self]
        if trainer.state.fn == "fit":
            own += [ArgumentCheck(), model._callback]
            own += [] if model.averaging is None else [OwnedAveraging(model.averaging)]
        callbacks = own + _other_callbacks(trainer)
        compat.set_callbacks(trainer, sorted(callbacks, key=lambda each: not isinstance(each, SameCheckpoint)))

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        _check_callbacks(pl_module, _other_callbacks(trainer), stage)
        # A subclass with its own loader may make the data in its setup, which Lightning calls after this one.
        self.waits_for_data = compat.module_gives_train_dataloader(trainer) and overrides(pl_module, "setup")
        if not self.waits_for_data:
            self.bind_to_data(trainer, pl_module, stage)

    def bind_to_data(self, trainer: Trainer, model: Any, stage: str) -> None:
        """Bind to the data of the Trainer's current call. A trained model that is only evaluated keeps its counts."""
        binding.load_pretrained_weights(model)
        model._datamodule_has_unknown = datamodule_has_unknown(trainer)
        if stage == "fit":
            self.check_training_data(trainer, model)
            pick = (lambda batch: model.unpack(batch)[1]) if overrides(model, "unpack") else None
            info = training_data_info(trainer, target_of_batch=pick, task=model.task, unknown=model.unknown_targets)
            self._training_info = info
            model.bind(info)
        elif (known := datamodule_info(trainer)) and model.data_info is not None:
            model.check_classes(known.task, known.class_names)
        elif known and not isinstance(model.network, BackboneChoice):  # else the checkpoint will bring the network
            model.bind(known)

    def check_training_data(self, trainer: Trainer, model: Any) -> None:
        """Refuse data that this classifier cannot be trained on, before any time goes into it."""
        if model.sharpness is not None:
            model.sharpness.check(trainer, model)
        if model.has_unknown_targets:
            binding.check_loss_takes_unknown(model.loss)
        if getattr(model.loss, "needs_clean_batch", False):
            check_has_clean_batches(trainer, model.loss)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        check_same_checkpoint(trainer.ckpt_path)
        info = self._training_info
        assert info is not None
        # A checkpoint may have been loaded since set-up. Its counts are out of date, but its scaling stays.
        pl_module.bind(replace(info, intensity=pl_module.data_info.intensity))
        warn_of_degenerate_classes(as_counts(info.class_counts), info.num_samples, info.class_names)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._exact_counts = {name: counts.clone() for name, counts in binding.count_buffers(pl_module).items()}

    def restore_counts(self, model: nn.Module) -> None:
        """Put back the counts, which weight averaging may have rounded down since :meth:`on_train_end`."""
        buffers = binding.count_buffers(model)
        while self._exact_counts:
            name, counts = self._exact_counts.popitem()
            buffers[name].copy_(counts)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        decide_on_validation(trainer, pl_module)  # a fit that takes no step never reaches on_train_end

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        compat.set_callbacks(trainer, _other_callbacks(trainer))

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if pl_module.sharpness is not None:
            pl_module.sharpness.descend()
        self.teardown(trainer, pl_module, "")


def _other_callbacks(trainer: Trainer) -> list[Callback]:
    own = (Fitting, ArgumentCheck, OwnedPerturbationCallback, OwnedAveraging)
    return [callback for callback in compat.callbacks_of(trainer) if not isinstance(callback, own)]


def _check_callbacks(model: Any, given: list[Callback], stage: str) -> None:
    tuned = model.tuning is not None
    if (tuned or model.perturbation is not None) and any(isinstance(each, LogitPerturbationCallback) for each in given):
        raise LPLError(
            f"Both the module ({'tuning' if tuned else 'perturbation'}=) and the Trainer (LogitPerturbationCallback) "
            "have a perturbation. Keep one, as perturbation=, and join methods by Compose."
        )
    averagers = [each for each in given if isinstance(each, WeightAveraging | StochasticWeightAveraging)]
    if stage == "fit" and averagers and model.averaging is not None:
        raise LPLError("Both the module (averaging=) and a callback of the Trainer average the weights. Keep one.")
    if stage == "fit" and tuned and (averagers or model.averaging is not None):
        raise LPLError("Weight averaging copies the model before tuning has fitted its head. Leave the averaging out.")
