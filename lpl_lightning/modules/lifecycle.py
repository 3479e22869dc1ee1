"""What a classifier does around its steps: learning its classes, saving, resuming and loading."""

import os
from typing import IO, Any, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_warn

from lpl_lightning.callbacks.logit_perturbation import (
    LogitPerturbationCallback,
    OwnedPerturbationCallback,
    running_perturbations,
)
from lpl_lightning.callbacks.trainer_facts import datamodule_of, training_data
from lpl_lightning.class_aware import as_counts, warn_of_degenerate_classes
from lpl_lightning.data.info import DataInfo
from lpl_lightning.errors import LPLError
from lpl_lightning.modules.assembly import Assembly
from lpl_lightning.modules.checkpoint_io import HEADER, AtomicCheckpointIO, header_of, read_checkpoint
from lpl_lightning.modules.resuming import continue_randomness, random_states
from lpl_lightning.modules.storage import fit_state_to, make_header, plain_key, restore
from lpl_lightning.networks.pretrained import PretrainedBackbone


class Lifecycle(Assembly):
    """Lightning's hooks. A subclass that overrides one of them calls ``super()``."""

    calls_perturbation_callback = True
    _callback: OwnedPerturbationCallback | None = None
    _training_data: DataInfo | None = None
    _resumed_randomness: list[dict[str, Any]] | None = None

    @property
    def perturbation_callback(self) -> LogitPerturbationCallback | None:
        """The callback around ``perturbation`` or, if that is None, a layerless one that the Trainer was given."""
        if self.perturbation is None:
            given = running_perturbations(self._trainer) if self._trainer else []
            return next((callback for callback in given if callback.layer is None), None)
        if self._callback is None or self._callback.perturbation is not self.perturbation:
            self._callback = OwnedPerturbationCallback(self.perturbation)
        return self._callback

    def configure_callbacks(self) -> list[Callback]:
        own = [] if self.perturbation is None else [self.perturbation_callback]
        if self._trainer is not None:
            ours = _BindEarly | OwnedPerturbationCallback
            others = [callback for callback in self._trainer.callbacks if not isinstance(callback, ours)]  # type: ignore[attr-defined]
            if own and any(isinstance(callback, LogitPerturbationCallback) for callback in others):
                raise LPLError(
                    "Both the module (perturbation=) and the Trainer (LogitPerturbationCallback) have a perturbation. "
                    "Keep one, and join methods by Compose."
                )
            self._trainer.callbacks = [_BindEarly(), *others]  # type: ignore[attr-defined]
        return own  # type: ignore[return-value]

    def prepare_data(self) -> None:
        self._load_pretrained()  # one process downloads; the others then find the file

    def setup(self, stage: str) -> None:
        self._load_pretrained()
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        data = datamodule_of(self.trainer)
        if stage == "fit":
            self._training_data = info = training_data(self.trainer)
            self.bind(info)
            if self.trainer.is_global_zero:
                warn_of_degenerate_classes(as_counts(info.class_counts), info.num_samples, info.class_names)
        elif isinstance(known := getattr(data, "data_info", None), DataInfo):
            self.check_classes(known.task, known.class_names) if self.data_info else self.bind(known)
        # These hold statistics of the global batch on every process, so DDP need not send them with each step.
        parts = [(name, part) for name, part in self.named_children() if part in self.class_aware_parts()]
        self._ddp_params_and_buffers_to_ignore = [key for name, part in parts for key, _ in part.named_buffers(name)]

    def on_fit_start(self) -> None:
        if self._training_data is not None:  # a checkpoint has been loaded since set-up, with the counts of its day
            self.bind(self._training_data)

    def on_train_start(self) -> None:
        if self._resumed_randomness is not None:
            continue_randomness(self.trainer, self._resumed_randomness)
            self._resumed_randomness = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state, parameters = checkpoint["state_dict"], dict(self.named_parameters())
        for key, value in state.items():
            if isinstance(value, torch.Tensor) and (~value.isfinite() if key in parameters else value.isnan()).any():
                raise LPLError(f"{key} is no longer finite, so no checkpoint was saved. Lower the learning rate.")
        for key in [key for key in state if key != plain_key(key)]:
            state[plain_key(key)] = state.pop(key)
        checkpoint[HEADER] = make_header(self, datamodule_of(self.trainer)) | {"random": random_states(self.device)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        changed = fit_state_to(self, checkpoint)
        if self._trainer is None or self._trainer.state.fn != "fit":
            return
        header = header_of(checkpoint)
        stored, own = header["model"]["init_args"], make_header(self, None)["model"]["init_args"]
        if not self._trainer.ckpt_path or ".lr_find" in str(self._trainer.ckpt_path):
            return
        self._resumed_randomness = header["random"]
        if changed:
            rank_zero_warn(f"The checkpoint has another {' and '.join(changed)}; the new one starts afresh.")
        if any(stored.get(name) != own.get(name) for name in ("optimizer", "lr")):
            rank_zero_warn(
                "A resumed run keeps the checkpoint's optimiser settings, not the ones given now. To train with new "
                "ones, start a new run from load_from_checkpoint(path, optimizer=...)."
            )

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str] | IO,
        map_location: str | torch.device | None = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Rebuild a trained model from its checkpoint alone, on the CPU unless ``map_location`` names a device.

        ``kwargs`` replace stored constructor arguments. A network of your own has to be passed again, as ``network=``.
        """
        checkpoint = read_checkpoint(checkpoint_path, weights_only=weights_only)
        model = restore(cls, checkpoint, checkpoint_path, kwargs, strict is not False)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

    def _load_pretrained(self) -> None:
        for network in self.modules():
            if isinstance(network, PretrainedBackbone):
                network.load_pretrained()


class _BindEarly(Callback):
    """Builds the head before other callbacks are set up: weight averaging, for one, copies the module then."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and isinstance(pl_module, Lifecycle):
            pl_module._load_pretrained()
            if isinstance(info := getattr(datamodule_of(trainer), "data_info", None), DataInfo):
                pl_module.bind(info)
