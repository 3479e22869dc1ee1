"""The one place where a perturbation meets the logits."""

from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from lpl_lightning.callbacks.trainer_facts import datamodule_of, training_data, training_progress
from lpl_lightning.class_aware import Counts, as_counts, warn_of_degenerate_classes
from lpl_lightning.data.datasets import target_of
from lpl_lightning.distributed import global_sum, world_size
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.perturbations import Perturbation


class Step(NamedTuple):
    """What the latest training step saw, without gradient."""

    logits: Tensor
    perturbed: Tensor
    target: Tensor


class LogitPerturbationCallback(Callback):
    """Perturb the output of one layer of any LightningModule, in training steps only.

    The module's code stays as it is, so all that it computes from that output in ``training_step``, its training
    metrics too, sees perturbed logits. Passes under ``torch.no_grad()`` are left alone. The perturbation's state goes
    into checkpoints, and its learnable parameters join the first optimiser.

    Args:
        perturbation: Such as ``LPL()``.
        layer: The name of the sub-module that gives the logits, such as ``"net.fc"``. This library's classifiers need
            none.
        class_counts: Training images per class. Without them, the DataModule's ``class_counts`` are used, or else the
            training data set is counted.
        num_samples: Number of training images, for methods that need it beside ``class_counts``.
        target_key: Where the batch has its target, if not second in a tuple or under a usual key of a dict.

    Attributes:
        last_step: The latest step's logits before and after, until the next batch starts.
    """

    def __init__(
        self,
        perturbation: Perturbation,
        layer: str | None = None,
        *,
        class_counts: Counts | None = None,
        num_samples: int | None = None,
        target_key: str | int | None = None,
    ) -> None:
        if not isinstance(perturbation, Perturbation):
            raise LPLError(f"perturbation must be a Perturbation instance, such as LPL(), not {perturbation!r}.")
        self.perturbation, self.layer, self.target_key = perturbation, layer, target_key
        self.class_counts = None if class_counts is None else as_counts(class_counts)
        self.num_samples = num_samples
        self.last_step: Step | None = None
        self.running = False
        self._fired = False
        self._open_ended = False
        self._target: Tensor | None = None
        self._handles: list[RemovableHandle] = []

    @property
    def state_key(self) -> str:
        return f"LogitPerturbationCallback({type(self.perturbation).__name__}, layer={self.layer})"

    def state_dict(self) -> dict[str, Any]:
        return dict(self.perturbation.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.perturbation.load_state_dict(state_dict)

    def perturb(
        self, logits: Tensor, target: Tensor, *, features: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Apply the perturbation to one training batch."""
        if self._open_ended and logits.ndim == 2:  # counting cannot see classes past the highest label
            self._open_ended, counts = False, self.perturbation.class_counts.tolist()
            self.perturbation.bind(counts + [0] * (logits.shape[1] - len(counts)), int(self.perturbation.num_samples))
        extras = {"features": features, "weight": weight} if self.perturbation.needs_features else {}
        perturbed = self.perturbation(logits, target, **extras)
        self._fired, self.last_step = True, Step(logits.detach(), perturbed.detach(), target)
        return perturbed

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        layer = self._find_layer(pl_module)
        synchronised = set(pl_module.parameters())
        self._bind(trainer, getattr(layer, "out_features", None))
        self.perturbation.to(pl_module.device).train()
        self._train_parameters(trainer, synchronised)
        if layer is not None:
            self._handles.append(layer.register_forward_hook(self._hook))
        self._start(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.last_step = None
        self.perturbation.set_progress(training_progress(trainer))
        if self.layer is not None:
            self._target = target_of(batch, self.target_key)
            if not isinstance(self._target, Tensor):
                raise LPLError(f"The batch's target is a {type(self._target).__name__}, not a tensor. Set target_key=.")

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._target = None
        if outputs or not pl_module.automatic_optimization:
            self._check_fired()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stop()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._stop()

    def _start(self, trainer: Trainer) -> None:
        if any(other.layer == self.layer for other in running_perturbations(trainer)):
            raise LPLError(
                f"Two LogitPerturbationCallbacks act on the layer {self.layer!r}. Keep one; Compose joins methods."
            )
        self.running, self._fired = True, False

    def _stop(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._handles, self._target, self.last_step, self.running = [], None, None, False

    def _check_fired(self) -> None:
        if not self.running or self._fired:
            return
        where = "compute_loss()" if self.layer is None else f"the layer {self.layer!r}"
        raise LPLError(
            f"{type(self.perturbation).__name__} was never applied: training_step did not call {where} with gradients "
            "on. Call it (not its .forward or .weight), and do not run a compiled module before fit."
        )

    def _find_layer(self, module: LightningModule) -> nn.Module | None:
        if self.layer is None and getattr(module, "calls_perturbation_callback", False):
            return None
        layers = {_plain_name(name): layer for name, layer in module.named_modules(remove_duplicate=False)}
        if self.layer is not None and _plain_name(self.layer) in layers:
            return layers[_plain_name(self.layer)]
        linear = [name for name, layer in layers.items() if isinstance(layer, nn.Linear)]
        candidates = listing(map(repr, reversed(linear or [name for name in layers if name])))
        problem = "No layer= was given" if self.layer is None else f"There is no layer {self.layer!r}"
        raise LPLError(f"{problem}. Name the one of {type(module).__name__} that gives the logits: {candidates}.")

    def _bind(self, trainer: Trainer, num_classes: int | None) -> None:
        perturbation, samples, names = self.perturbation, self.num_samples, None
        counts: Counts | None = self.class_counts
        if counts is None and perturbation.counts_given:
            counts = perturbation.class_counts
        if counts is None and not hasattr(datamodule_of(trainer), "data_info"):
            counts = getattr(datamodule_of(trainer), "class_counts", None)
        if counts is not None:
            perturbation.bind(counts, samples or int(perturbation.num_samples))
        stale = counts is None and perturbation.class_counts.numel() > 0  # from a checkpoint or an earlier fit
        if stale or not perturbation.is_bound:
            info = training_data(trainer, self.target_key, num_classes)
            perturbation.check_task(info.task)
            if counts is None:
                counts, names = info.class_counts, info.class_names
                self._open_ended = num_classes is None and info.task == "single_label"
            perturbation.bind(counts, samples := samples or info.num_samples)
        if counts is not None and not perturbation.counts_given and self.layer is not None and trainer.is_global_zero:
            warn_of_degenerate_classes(as_counts(counts), samples, names)

    def _train_parameters(self, trainer: Trainer, synchronised: set[nn.Parameter]) -> None:
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        optimised = {parameter for group in groups for parameter in group["params"]}
        for parameter in (parameter for parameter in self.perturbation.parameters() if parameter.requires_grad):
            if not groups:
                raise LPLError(f"{type(self.perturbation).__name__} has parameters, but there is no optimiser.")
            if parameter not in optimised:  # a group of its own would not have the schedulers' bookkeeping
                groups[0]["params"].append(parameter)
                if "param_names" in groups[0]:
                    groups[0]["param_names"].append("perturbation")
            if parameter not in synchronised and world_size() > 1:
                parameter.data.copy_(global_sum(parameter * trainer.is_global_zero))
                self._handles.append(parameter.register_hook(lambda gradient: global_sum(gradient) / world_size()))

    def _hook(self, layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> Tensor | None:
        if self._target is None or not torch.is_grad_enabled():
            return None
        if not isinstance(output, Tensor):
            raise LPLError(f"The layer {self.layer!r} gives a {type(output).__name__}. Name one that gives the logits.")
        features, target = inputs[0] if inputs else None, self._target.to(output.device)
        return self.perturb(output, target, features=features, weight=getattr(layer, "weight", None))


class OwnedPerturbationCallback(LogitPerturbationCallback):
    """The callback around a classifier's ``perturbation=``, which that module binds, trains and stores itself."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        if getattr(pl_module, "perturbation", None) is self.perturbation:  # a Trainer keeps earlier modules' callbacks
            self._start(trainer)


def running_perturbations(trainer: Trainer) -> list[LogitPerturbationCallback]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [callback for callback in callbacks if isinstance(callback, LogitPerturbationCallback) and callback.running]


def _plain_name(name: str) -> str:
    """Drop what ``torch.compile`` inserts into a module's name."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")
