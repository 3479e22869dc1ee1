"""The one place where a perturbation meets the logits."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from lpl_lightning.callbacks.trainer_state import (
    datamodule_info,
    log_hyperparameters,
    training_data_info,
    training_progress,
)
from lpl_lightning.data.datasets import target_of
from lpl_lightning.functional.targets import Counts, Task, as_counts, standard_target
from lpl_lightning.perturbations import Perturbation
from lpl_lightning.perturbations.class_aware import warn_of_degenerate_classes
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.distributed import global_sum, world_size
from lpl_lightning.utilities.messages import LPLError, listing
from lpl_lightning.utilities.parts import describe_or_none, flattened


class Step(NamedTuple):
    """What the latest training step saw, without gradient."""

    logits: Tensor
    perturbed: Tensor
    target: Tensor
    soft: bool = False  # whether a target (B, C) is single-label


class LogitPerturbationCallback(Callback):
    """Perturb the output of one layer of any LightningModule, in training steps only.

    The module's code stays as it is, so all that it computes from that output in ``training_step``, its training
    metrics too, sees perturbed logits. Passes under ``torch.no_grad()`` or :meth:`unperturbed` are left alone. The
    perturbation's state goes into checkpoints, and its learnable parameters join the first optimiser.

    Args:
        perturbation: Such as ``LPL()``.
        layer: The name of the sub-module that gives the logits, such as ``"net.fc"``. This library's classifiers need
            none.
        class_counts: Training images per class. Without them, the DataModule's ``class_counts`` are used, or else the
            training data set is counted.
        num_samples: Number of training images, for methods that need it beside ``class_counts``.
        target_key: Where the batch has its target, if not second in a tuple or under a usual key of a dict.
        unknown_targets: Take -1 and NaN in multi-label targets to mean unknown, and do not count or perturb those
            labels. The module's loss has to leave them out too.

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
        unknown_targets: bool = False,
    ) -> None:
        if not isinstance(perturbation, Perturbation):
            raise LPLError(f"perturbation must be a Perturbation instance, such as LPL(), not {perturbation!r}.")
        if unknown_targets and perturbation.task == "single_label":
            raise LPLError("unknown_targets is for multi-label data. To leave a sample out, give it the class -100.")
        self.perturbation = perturbation
        self.layer = layer
        self.target_key = target_key
        self.unknown_targets = unknown_targets
        self.class_counts = None if class_counts is None else as_counts(class_counts)
        self.num_samples = num_samples
        self.last_step: Step | None = None
        self.running = False
        self._fired = False
        self._open_ended = False
        self._has_unknown = False
        self._data_task: Task | None = None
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
        if self._open_ended and logits.ndim == 2:
            self._append_unseen_classes(logits.shape[1])
        target = standard_target(target, self._task_of(logits), unknown=self._has_unknown)
        if self._is_soft(target) and target.shape[1] > 1:
            # A method that names no task would take them for multi-label targets.
            self.perturbation.check_takes_soft_targets()
        extras = {"features": features, "weight": weight} if self.perturbation.needs_features else {}
        return self.perturbation(logits, target, **extras)

    def use_target(self, target: Tensor) -> None:
        """Perturb for this target, not the batch's, during the rest of the training step.

        A ``training_step`` that mixes its batch, or joins several views of it, calls this before it runs the network.
        """
        if not isinstance(target, Tensor):
            raise LPLError(f"use_target needs the mixed target as one tensor, not a {type(target).__name__}.")
        if self._target is not None:  # there is none where the callback does not run, as in the learning-rate finder
            self._target = target

    @contextmanager
    def unperturbed(self) -> Iterator[None]:
        """Leave the layer's output as it is inside this block, as for a pass over unlabelled images."""
        target = self._target
        self._target = None
        try:
            yield
        finally:
            self._target = target

    def rest(self) -> None:
        """Leave the rest of this training step unperturbed, on purpose."""
        self._target = None
        self._fired = True

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        layer = self._find_layer(pl_module)
        synchronised = set(pl_module.parameters())
        self._bind(trainer, pl_module, getattr(layer, "out_features", None))
        self.perturbation.to(pl_module.device).train()
        self._train_parameters(trainer, synchronised)
        if layer is not None:
            self._handles.append(layer.register_forward_hook(self._hook))
        self._start(trainer)
        self._log_settings(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.last_step = None
        self.perturbation.set_progress(training_progress(trainer))
        if self.layer is None:
            return
        target_of_batch = self._own_target_of(pl_module) or target_of
        self._target = target_of_batch(batch)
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
        self.running = True
        self._fired = False
        self._handles.append(self.perturbation.register_forward_hook(self._note_call, with_kwargs=True))

    def _note_call(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], perturbed: Tensor) -> None:
        """It is a hook, since a module may also call the perturbation itself."""
        given = dict(zip(("logits", "target"), args, strict=False)) | kwargs
        target = standard_target(given["target"], self._task_of(perturbed), unknown=self._has_unknown)
        self._fired = True
        self.last_step = Step(given["logits"].detach(), perturbed.detach(), target.detach(), self._is_soft(target))

    def _is_soft(self, target: Tensor) -> bool:
        return target.ndim == 2 and (self.perturbation.task or self._data_task) == "single_label"

    def _log_settings(self, trainer: Trainer) -> None:
        earlier = len(running_perturbations(trainer)) - 1
        name = f"perturbation_{earlier}" if earlier else "perturbation"
        own = {"layer": self.layer, "target_key": self.target_key, "unknown_targets": self.unknown_targets}
        described = describe_or_none(self.perturbation) or type(self.perturbation).__name__
        log_hyperparameters(trainer, flattened(name, described) | flattened(name, own))

    def _stop(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._handles = []
        self._target = None
        self.last_step = None
        self.running = False

    def _check_fired(self) -> None:
        if not self.running or self._fired:
            return
        where = "compute_loss() or loss_from_logits()" if self.layer is None else f"the layer {self.layer!r}"
        raise LPLError(
            f"{type(self.perturbation).__name__} was never applied: training_step did not call {where} with gradients "
            "on. Call it (not its .forward or .weight), and do not run a compiled module before fit."
        )

    def _find_layer(self, module: LightningModule) -> nn.Module | None:
        if self.layer is None and is_our_classifier(module):
            return None
        layers = {compat.uncompiled_name(name): layer for name, layer in module.named_modules(remove_duplicate=False)}
        if self.layer is not None and compat.uncompiled_name(self.layer) in layers:
            return layers[compat.uncompiled_name(self.layer)]
        linear = [name for name, layer in layers.items() if isinstance(layer, nn.Linear)]
        candidates = linear or [name for name in layers if name]
        last_first = listing(map(repr, reversed(candidates)))
        problem = "No layer= was given" if self.layer is None else f"There is no layer {self.layer!r}"
        raise LPLError(f"{problem}. Name the one of {type(module).__name__} that gives the logits: {last_first}.")

    def _own_target_of(self, module: Any) -> Callable[[Any], Any] | None:
        """Return what picks a batch's target, or None if that is in a usual place."""
        if self.target_key is not None:
            return partial(target_of, key=self.target_key)
        if is_our_classifier(module):
            return lambda batch: module.unpack(batch)[1]
        return None

    def _task_of(self, logits: Tensor) -> Task | None:
        """Return the task, as far as it decides between targets of shape (B,) and (B, 1)."""
        if logits.ndim != 2:
            return None
        if logits.shape[1] == 1:
            return self.perturbation.task or "multi_label"
        if self._has_unknown:
            return "multi_label"
        return None if self.perturbation.task == "multi_label" else "single_label"

    def _given_counts(self, trainer: Trainer) -> Counts | None:
        """Return the counts that need no counting: the callback's, the perturbation's or a foreign DataModule's."""
        if self.class_counts is not None:
            return self.class_counts
        if self.perturbation.counts_given:
            return self.perturbation.class_counts
        datamodule = compat.current_datamodule(trainer)
        if hasattr(datamodule, "data_info"):
            return None
        return getattr(datamodule, "class_counts", None)

    def _bind(self, trainer: Trainer, module: LightningModule, num_classes: int | None) -> None:
        perturbation = self.perturbation
        declared = self.unknown_targets or getattr(module, "unknown_targets", False) is True
        info = datamodule_info(trainer)
        counts = self._given_counts(trainer)
        num_samples = self.num_samples
        names = None
        if counts is not None:
            perturbation.bind(counts, num_samples or int(perturbation.num_samples))

        stale = counts is None and perturbation.class_counts.numel() > 0  # from a checkpoint or an earlier fit
        if stale or not perturbation.is_bound:
            info = training_data_info(
                trainer,
                target_of_batch=self._own_target_of(module),
                task=perturbation.task,
                num_classes=num_classes,
                unknown=declared,
            )
            perturbation.check_task(info.task)
            if counts is None:
                counts = info.class_counts
                names = info.class_names
                self._open_ended = num_classes is None and info.task == "single_label"
            num_samples = num_samples or info.num_samples
            perturbation.bind(counts, num_samples)

        self._data_task = None if info is None else info.task
        if is_our_classifier(module):
            self._data_task = getattr(module, "task", None)
        unknown_counts = None if info is None else info.unknown_counts
        self._has_unknown = declared or unknown_counts is not None
        if self._has_unknown:
            perturbation.declare_unknown(unknown_counts)
        has_warned = perturbation.counts_given or self.layer is None  # its constructor has, or the classifier will
        if counts is not None and not has_warned and trainer.is_global_zero:
            warn_of_degenerate_classes(as_counts(counts), num_samples, names)

    def _append_unseen_classes(self, num_classes: int) -> None:
        """Counting cannot see classes past the highest label, but the first logits show them."""
        self._open_ended = False
        counts = self.perturbation.class_counts.tolist()
        unseen = [0] * (num_classes - len(counts))
        self.perturbation.bind(counts + unseen, int(self.perturbation.num_samples))

    def _train_parameters(self, trainer: Trainer, synchronised: set[nn.Parameter]) -> None:
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        optimised = {parameter for group in groups for parameter in group["params"]}
        for parameter in self.perturbation.parameters():
            if not parameter.requires_grad:
                continue
            if not groups:
                raise LPLError(f"{type(self.perturbation).__name__} has parameters, but there is no optimiser.")
            if parameter not in optimised:  # a group of its own would not have the schedulers' bookkeeping
                groups[0]["params"].append(parameter)
                if "param_names" in groups[0]:
                    groups[0]["param_names"].append("perturbation")
            if parameter not in synchronised and world_size() > 1:
                parameter.data.copy_(global_sum(parameter * trainer.is_global_zero))
                self._handles.append(parameter.register_hook(_mean_over_processes))

    def _hook(self, layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> Any:
        if self._target is None or not torch.is_grad_enabled():
            return None
        logits = self._logits_in(output)
        target = self._target.to(logits.device)
        self._check_target_fits(logits, target)
        features = inputs[0] if inputs else None
        weight = getattr(layer, "weight", None)
        if logits.ndim == 1 and self.perturbation.task == "multi_label":  # the layer has squeezed its one logit
            return self.perturb(logits.unsqueeze(1), target, features=features, weight=weight).squeeze(1)
        perturbed = self.perturb(logits, target, features=features, weight=weight)
        if isinstance(output, Tensor):
            return perturbed
        output = copy.copy(output)
        output.logits = perturbed
        return output

    def _check_target_fits(self, logits: Tensor, target: Tensor) -> None:
        found = f"The layer {self.layer!r} gave logits {tuple(logits.shape)}, and the target is {tuple(target.shape)}."
        if target.shape[:1] != logits.shape[:1] and target.ndim and logits.ndim:
            raise LPLError(
                f"{found}\nIf the step joins several views, give their targets to the callback's use_target() first. "
                "Run a pass that has no targets under `with callback.unperturbed():`."
            )
        if target.ndim > 1 and target.shape[1:] not in ((1,), logits.shape[1:]):
            raise LPLError(f"{found}\nIf the batch has its target elsewhere, set the callback's target_key=.")

    def _logits_in(self, output: Any) -> Tensor:
        """Return the layer's output, or the ``logits`` of the record that a transformers model gives."""
        if isinstance(output, Tensor):
            return output
        logits = getattr(output, "logits", None)
        if not isinstance(logits, Tensor) or isinstance(output, tuple):
            raise LPLError(f"The layer {self.layer!r} gives a {type(output).__name__}. Name one that gives the logits.")
        if getattr(output, "loss", None) is not None:
            raise LPLError(
                f"The layer {self.layer!r} has already computed its loss, from unperturbed logits. "
                f"Name its last linear layer, such as '{self.layer}.classifier'."
            )
        return logits


class OwnedPerturbationCallback(LogitPerturbationCallback):
    """The callback around a classifier's ``perturbation=``, which that module binds, trains and stores itself."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        if getattr(pl_module, "perturbation_callback", None) is self:  # tuning may have chosen no perturbation
            self._data_task = getattr(pl_module, "task", None)
            self._start(trainer)


def running_perturbations(trainer: Trainer) -> list[LogitPerturbationCallback]:
    callbacks = compat.callbacks_of(trainer)
    return [callback for callback in callbacks if isinstance(callback, LogitPerturbationCallback) and callback.running]


def is_our_classifier(module: LightningModule) -> bool:
    return getattr(module, "calls_perturbation_callback", False)


def _mean_over_processes(gradient: Tensor) -> Tensor:
    return global_sum(gradient) / world_size()
