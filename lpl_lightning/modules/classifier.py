"""What the single-label and the multi-label classifier do under a Trainer."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from lpl_lightning.callbacks.logit_perturbation import (
    LogitPerturbationCallback,
    running_perturbations,
)
from lpl_lightning.callbacks.trainer_state import (
    log_hyperparameters,
    training_progress,
)
from lpl_lightning.checkpoints import resuming
from lpl_lightning.checkpoints.contents import run_settings_of
from lpl_lightning.checkpoints.storage import use_atomic_checkpoints
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.datasets import inputs_of, target_of
from lpl_lightning.decisions.rule import DecisionRule, describe_method
from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.functional.targets import standard_target
from lpl_lightning.modules import binding
from lpl_lightning.modules.base import ClassifierBase, StepState
from lpl_lightning.modules.subclassing import always_runs, overrides
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.training import optimizers
from lpl_lightning.training.evaluation import (
    Evaluation,
    clean_batch,
    decide_on_validation,
    has_validation_data,
    inputs_and_target,
    loader_at,
    scores_by_frequency,
    share_of_global_loss,
    whole_batch,
)
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import LPLError, warn


class Classifier(ClassifierBase):
    """Trains on perturbed logits, and evaluates and predicts on clean ones.

    The classes and their counts come from the training data, through :meth:`bind`. To change one thing, override one of
    :meth:`unpack`, :meth:`compute_loss`, :meth:`loss_from_logits`, :meth:`configure_metrics`, :meth:`summarise`,
    :meth:`parameter_groups` and :meth:`probabilities`, or any of Lightning's hooks. Our part of a hook also runs if the
    override does not call ``super()``, and an argument that an override leaves without effect is an error.
    """

    headline: str
    calls_perturbation_callback = True

    # What a subclass decides

    def configure_metrics(self, num_classes: int) -> dict[str, Metric]:
        """Return new metrics for one pass. Each is updated with clean logits and the target, and logged by its name."""
        raise NotImplementedError

    def probabilities(self, logits: Tensor) -> Tensor:
        """Turn logits into what ``predict`` returns."""
        raise NotImplementedError

    def unpack(self, batch: Any) -> tuple[Any, Tensor]:
        """Return the batch's inputs and target. Counting the classes and predicting go through it too."""
        return inputs_of(batch), target_of(batch)

    def compute_loss(self, inputs: Any, target: Tensor) -> Tensor:
        """Return the mean training loss of this process's part of the batch: mixing, network, perturbation and loss."""
        target = standard_target(target, self.task, unknown=self.has_unknown_targets)
        stage = self._running_second_stage()
        if stage is not None:
            return stage.loss(self, inputs, target)
        if self.mixing is not None and self.training and not self._step.is_mixed:
            inputs, target = self._mixed(self.mixing, inputs, target)
        callback = self.perturbation_callback
        parts = (None if callback is None else callback.perturbation, self.loss)
        if not (self._head_learns_from_labels or any(getattr(part, "needs_features", False) for part in parts)):
            return self.loss_from_logits(self(inputs), target)
        logits, features, self._step.last_weight = self.forward_with_features(inputs)
        loss = self.loss_from_logits(logits, target, features=features)
        self._step.last_weight = None
        return loss

    def loss_from_logits(self, logits: Tensor, target: Tensor, *, features: Tensor | None = None) -> Tensor:
        """Perturb the logits and return their mean loss: the second half of :meth:`compute_loss`.

        Args:
            logits: The model's, of shape (B, C).
            target: Their targets.
            features: The last layer's input, from :meth:`forward_with_features`. Some methods, such as ISDA, need it.
        """
        target = standard_target(target, self.task, unknown=self.has_unknown_targets)
        self._check_width(logits)
        stage = self._running_second_stage()
        if stage is not None:
            return stage.loss_from_logits(self, logits, target)
        if self._is_soft(target) and "mixing" in self._given and target.shape[1] < logits.shape[1]:
            target = nn.functional.pad(target, (0, logits.shape[1] - target.shape[1]))  # classes that counting missed
        logits = self._fitting.training_logits(logits, target)
        callback = self.perturbation_callback
        if callback is not None:
            weight = self._step.last_weight
            if weight is None and features is not None:
                weight = getattr(binding.last_layer(self.network, self.head, logits.shape[1]), "weight", None)
            logits = callback.perturb(logits, target, features=features, weight=weight)
        if self._is_soft(target) and isinstance(self.loss, ClassAware):
            self.loss.check_takes_soft_targets()  # one that names no task would take them for multi-label targets
        if self.head is not None and self._head_learns_from_labels:
            if features is None:
                raise LPLError(
                    f"{type(self.head).__name__} needs features=, from forward_with_features(), beside the logits."
                )
            self.head.learn_from(features, target)
        extras: dict[str, Any] = {"features": features} if getattr(self.loss, "needs_features", False) else {}
        if getattr(self.loss, "needs_clean_batch", False):
            extras["clean"] = clean_batch(self.trainer, self)
        return self.loss(logits, target, **extras)

    def summarise(self, results: dict[str, Tensor]) -> dict[str, Tensor]:
        """Pick the numbers to log from the metrics' results, and add the mean of each frequency group."""
        scores = {name: value for name, value in results.items() if value.ndim == 0 and name != "per_class"}
        if self.data_info is not None and "per_class" in results:
            for group, score in scores_by_frequency(results["per_class"], self.data_info).items():
                scores[f"{self.headline}_{group}"] = score
        return scores

    def parameter_groups(self) -> Iterable[Any]:
        """Return what the optimiser is given."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _check_width(self, logits: Tensor) -> None:
        if not isinstance(logits, Tensor) or logits.ndim != 2:
            raise LPLError("The network must give logits of shape (batch, classes). If it gives features, add a head=.")
        if self.data_info is not None and logits.shape[1] != len(self.data_info.class_names):
            self.bind(binding.with_width_of(logits, self.data_info))

    # Setting up, in the order of Lightning's calls

    @property
    def perturbation_callback(self) -> LogitPerturbationCallback | None:
        """The callback around ``perturbation`` or, if that is None, a layerless one that the Trainer was given."""
        if self.perturbation is not None:
            self._callback.perturbation = self.perturbation
            return self._callback
        trainer = compat.attached_trainer(self)
        given = [] if trainer is None else running_perturbations(trainer)
        return next((callback for callback in given if callback.layer is None and callback is not self._callback), None)

    @always_runs
    def configure_callbacks(self) -> list[Callback]:
        trainer = compat.attached_trainer(self)
        if trainer is not None:
            self._fitting.install(trainer, self)
        return []

    @always_runs
    def prepare_data(self) -> None:
        binding.load_pretrained_weights(self)  # one process downloads; the others then find the file

    @always_runs
    def setup(self, stage: str) -> None:
        if self._fitting.waits_for_data:
            self._fitting.bind_to_data(self.trainer, self, stage)
        use_atomic_checkpoints(self.trainer)
        # These hold statistics of the global batch on every process, so DDP need not send them with each step.
        parts = [(name, part) for name, part in self.named_children() if isinstance(part, ClassAware)]
        compat.exclude_from_ddp(self, [key for name, part in parts for key, _ in part.named_buffers(name)])

    def configure_optimizers(self) -> Any:
        make_optimizer = self.optimizer or torch.optim.AdamW
        optimizer = make_optimizer(self.parameter_groups())
        if not self.decay_norms_and_biases:
            optimizers.exempt_norms_and_biases(optimizer, self)
        if self.lr is not None:
            optimizers.set_learning_rate(optimizer, self.lr)
        if self.scheduler is None:
            return optimizer
        steps_per_epoch, total_steps = optimizers.schedule_length(self.trainer)
        if self.second_stage is not None:
            total_steps = min(total_steps, steps_per_epoch * self.second_stage.first_epoch(self.trainer))
        scheduler = self.scheduler.configure(optimizer, steps_per_epoch, total_steps)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    @always_runs
    def on_fit_start(self) -> None:
        if self.trainer.loggers:
            log_hyperparameters(self.trainer, run_settings_of(self.trainer, self))

    @always_runs
    def on_train_start(self) -> None:
        """Forget decisions that were made for other weights, and note the method that trains the new ones."""
        data = compat.current_datamodule(self.trainer)
        running = running_perturbations(self.trainer)
        perturbation = running[0].perturbation if self.perturbation is None and running else self.perturbation
        sampling = data.sampling if isinstance(data, ImageDataModule) else {"class_path": "your own loader"}
        method = describe_method(perturbation, self.loss, sampling, tuned=self.tuning is not None)
        self.decision_rule = DecisionRule(method=method, prior=self.decision_rule.prior)
        if self.decisions is not None and not has_validation_data(self.trainer):
            warn("No decisions will be fitted, as there is no validation data. Add --data.val_fraction 0.1.")
        if self.second_stage is not None:
            self.second_stage.prepare(self)
        if self._resumed_randomness is not None:
            resuming.continue_randomness(self.trainer, self._resumed_randomness)
            self._resumed_randomness = None

    # Training

    @always_runs
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._step = StepState()
        for part in self.class_aware_parts():
            part.set_progress(training_progress(self.trainer))
        if self.sharpness is not None:
            self.sharpness.climb(self, batch, batch_idx)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, target = inputs_and_target(self, batch)
        stage = self._running_second_stage()
        if stage is not None:
            return self._share_of_global_loss(stage.loss(self, inputs, target), target)
        if self.mixing is not None:
            inputs, target = self._mixed(self.mixing, inputs, target, batch_idx)
        self._step.is_mixed = True
        loss = self.compute_loss(inputs, target)
        self._step.is_mixed = False
        return self._share_of_global_loss(loss, target)

    @always_runs
    def on_before_backward(self, loss: Tensor) -> None:
        if overrides(self, "training_step"):
            self._step.own_loss = global_sum(at_least_float32(loss).sum())

    @always_runs
    def on_after_backward(self) -> None:
        """Check and log the loss. Reading it waits for the device, which by now has the backward pass to work on."""
        if self.sharpness is not None:
            self.sharpness.descend()
        totals, own_loss = self._step.totals, self._step.own_loss
        self._step.totals = None
        summed_loss, terms = (0.0, 0.0) if totals is None else totals.tolist()
        checked = summed_loss if own_loss is None else float(own_loss)
        if not math.isfinite(checked):
            raise LPLError(
                f"The loss became {checked} in epoch {self.current_epoch}, step {self.global_step}, so training "
                "stopped before it could spoil the weights.\nLower the learning rate, or check the inputs for NaN."
            )
        if totals is not None:
            mean = totals[0] / max(terms, 1)
            self.log("train/step_loss", mean, prog_bar=True, batch_size=int(terms))
            self.log("train/loss", mean, on_step=False, on_epoch=True, sync_dist=True, batch_size=int(terms))

    @always_runs
    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        stage = vars(self)["second_stage"]  # past its watcher: only a step that reads it applies its loss
        if stage is not None and stage.is_on(self.trainer):
            stage.before_step(self, optimizer)

    @always_runs
    def on_train_end(self) -> None:
        self._fitting.restore_counts(self)
        decide_on_validation(self.trainer, self)

    @property
    def _head_learns_from_labels(self) -> bool:
        return self.head is not None and self.head.learns_from_labels

    @torch.compiler.disable
    def _share_of_global_loss(self, loss: Tensor, target: Tensor) -> Tensor:
        loss, self._step.totals = share_of_global_loss(loss, target, soft=self._is_soft(target))
        return loss

    def _running_second_stage(self) -> SecondStage | None:
        stage = self.second_stage
        return stage if stage is not None and self.training and stage.is_on(compat.attached_trainer(self)) else None

    def _is_soft(self, target: Tensor) -> bool:
        return self.task == "single_label" and target.ndim == 2 and target.shape[1] > 1

    @torch.compiler.disable
    def _mixed(self, mixing: Mixing, inputs: Any, target: Tensor, batch_idx: int | None = None) -> tuple[Any, Tensor]:
        trainer = compat.attached_trainer(self)
        if trainer is not None and not mixing.is_on(trainer.current_epoch, trainer.max_epochs):
            return inputs, target
        if batch_idx is None:
            if trainer is None or not trainer.training:  # a subclass's own step is mixed only while a Trainer trains
                return inputs, target
            batch_idx = compat.batches_started(trainer) - 1
        # The seed is part of the generator's state, so a resumed run has it back.
        random = np.random.default_rng([torch.initial_seed(), self.current_epoch, batch_idx])
        return mixing.mix(inputs, target, self.known_data.class_counts, random)

    # Evaluating and predicting

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self._evaluate("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self._evaluate("test", batch, batch_idx, dataloader_idx)

    @always_runs
    def on_validation_epoch_end(self) -> None:
        self._log_evaluations("val")

    @always_runs
    def on_test_epoch_end(self) -> None:
        self._log_evaluations("test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return probabilities (B, C). With our DataModules every process gets those of the whole batch, in order."""
        logits = at_least_float32(self(self._inputs_to_predict_on(batch)))
        trainer = compat.attached_trainer(self)
        if trainer is not None:
            logits = whole_batch(logits, loader_at(trainer.predict_dataloaders, dataloader_idx))
        self._step.predicted_logits = logits.detach()
        return self.probabilities(self._decided(logits))

    def _inputs_to_predict_on(self, batch: Any) -> Any:
        if isinstance(batch, Tensor) or not overrides(self, "unpack"):
            return inputs_of(batch)
        try:
            return self.unpack(batch)[0]
        except (LookupError, ValueError):  # the batch has no target
            return inputs_of(batch)

    def plain_loss(self) -> nn.Module:
        """Return the loss that evaluation logs. It can be compared between methods, whatever the batching."""
        loss = self.default_loss()
        if self.has_unknown_targets and isinstance(loss, ClassAware):
            loss.declare_unknown()
        return loss

    def _evaluate(self, stage: str, batch: Any, batch_idx: int, loader_index: int) -> dict[str, Tensor]:
        inputs, target = inputs_and_target(self, batch)
        logits = self(inputs)
        self._check_width(logits)
        decided = self._decided(logits)
        self._score(stage, decided, target, batch_idx, loader_index)
        return {"logits": decided, "target": target}

    @torch.compiler.disable
    def _decided(self, logits: Tensor) -> Tensor:
        return self.decided_logits(at_least_float32(logits))

    @torch.compiler.disable
    def _score(self, stage: str, logits: Tensor, target: Tensor, batch_idx: int, loader_index: int) -> None:
        key = (stage, loader_index)
        if batch_idx == 0 or key not in self._evaluations:
            loader = loader_at(getattr(self.trainer, f"{stage}_dataloaders"), loader_index)
            self._evaluations[key] = Evaluation(self, logits, loader)
        self._evaluations[key].update(logits, target)

    def _log_evaluations(self, stage: str) -> None:
        loader_indices = sorted(index for own_stage, index in self._evaluations if own_stage == stage)
        for index in loader_indices:
            prefix = f"{stage}_{index}" if index else stage
            results = self._evaluations.pop((stage, index)).compute()
            self.details[prefix] = {name: value.cpu() for name, value in results.items() if value.ndim}
            for name, score in self.summarise(results).items():
                self.log(f"{prefix}/{name}", score, prog_bar=name == self.headline, sync_dist=True)
