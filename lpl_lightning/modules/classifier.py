"""What the single-label and the multi-label classifier do under a Trainer."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from lpl_lightning import _compat
from lpl_lightning.callbacks.class_counting import datamodule_has_unknown, datamodule_info, training_data_info
from lpl_lightning.callbacks.logit_perturbation import (
    LogitPerturbationCallback,
    OwnedPerturbationCallback,
    running_perturbations,
)
from lpl_lightning.callbacks.progress import training_progress
from lpl_lightning.checkpoints import resuming
from lpl_lightning.checkpoints.amending import add_decisions_to_final_checkpoints
from lpl_lightning.checkpoints.writing import use_atomic_checkpoints
from lpl_lightning.class_aware import ClassAware, as_counts, warn_of_degenerate_classes
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.batches import Batches, FeatureBatches
from lpl_lightning.data.datasets import inputs_of, standard_target, target_of
from lpl_lightning.data.info import DataInfo
from lpl_lightning.decisions.held_out import HeldOut, pack
from lpl_lightning.decisions.rule import DecisionRule, describe_method
from lpl_lightning.errors import LPLError
from lpl_lightning.features.blocks import FeatureBlocks
from lpl_lightning.modules import binding, combinations
from lpl_lightning.modules.base import ClassifierBase
from lpl_lightning.modules.own_callbacks import put_own_callbacks_first
from lpl_lightning.networks import BackboneChoice, Head
from lpl_lightning.networks.logits import at_least_float32
from lpl_lightning.parts import describe
from lpl_lightning.perturbations import Compose
from lpl_lightning.training import clean_batches, frozen, optimizers
from lpl_lightning.training.evaluation import Evaluation, loader_at, scores_by_frequency, whole_batch
from lpl_lightning.training.global_loss import share_of_global_loss
from lpl_lightning.training.held_out import cross_fitted_results, has_validation_data, validation_logits
from lpl_lightning.training.hyperparameters import log_hyperparameters
from lpl_lightning.training.mixing import Mixing
from lpl_lightning.training.rare_emphasis import emphasis_for
from lpl_lightning.training.second_stage import SecondStage
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.margins import memory_margins
from lpl_lightning.tuning.methods import given_method
from lpl_lightning.tuning.table import record_as_text


class Classifier(ClassifierBase):
    """Trains on perturbed logits, and evaluates and predicts on clean ones.

    The classes and their counts come from the training data, through :meth:`bind`. To change one thing, override one of
    :meth:`unpack`, :meth:`compute_loss`, :meth:`configure_metrics`, :meth:`summarise`, :meth:`parameter_groups` and
    :meth:`probabilities`. A subclass that overrides one of Lightning's hooks calls ``super()``.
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
        """Return the mean training loss of this process's part of the batch."""
        callback = self.perturbation_callback
        parts = (None if callback is None else callback.perturbation, self.loss)
        head = self.head if self.head is not None and self.head.learns_from_labels else None
        if head is not None or any(getattr(part, "needs_features", False) for part in parts):
            logits, features, weight = self.forward_with_features(inputs)
        else:
            logits, features, weight = self(inputs), None, None
        self._check_width(logits)
        if self.mixing is not None and target.ndim == 2 and target.shape[1] < logits.shape[1]:
            target = nn.functional.pad(target, (0, logits.shape[1] - target.shape[1]))  # classes that counting missed
        if self._rare_emphasis is not None:
            logits = self._rare_emphasis(logits, target)
        if callback is not None:
            logits = callback.perturb(logits, target, features=features, weight=weight)
        if self._is_soft(target) and isinstance(self.loss, ClassAware):
            self.loss.check_takes_soft_targets()  # one that names no task would take them for multi-label targets
        if head is not None and features is not None:
            head.learn_from(features, target)
        return self.loss(logits, target, **self._extras_of_loss(features))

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

    # Decisions

    def _held_out_results(self, held_out: HeldOut) -> dict[str, Tensor]:
        """Score held-out logits, each row under decisions that were fitted without it. The model has none yet."""
        decided = held_out.logits
        if self.decisions is not None:
            decided = self.decision_rule.cross_fitted(self.decisions, held_out, self._class_counts)
        new_evaluation = partial(self._new_evaluation, torch.zeros(0, decided.shape[1], device=self.device))
        return cross_fitted_results(new_evaluation, held_out, decided)

    def _plain_scores(self, results: dict[str, Tensor]) -> dict[str, float]:
        return {name: float(score) for name, score in self.summarise(results).items()}

    def _decide_on_validation(self) -> None:
        """Keep the validation logits and fit the decisions, unless the present weights have both."""
        trainer = self.trainer
        rule = self.decision_rule
        must_decide = self.decisions is not None and rule.record is None
        must_keep = rule.held_out is None and isinstance(_compat.current_datamodule(trainer), ImageDataModule)
        if not (must_decide or must_keep) or not has_validation_data(trainer):
            return
        device = self.device
        if device != trainer.strategy.root_device:  # a fit that had no step left to take has been torn down already
            self.to(trainer.strategy.root_device)
        held_out = validation_logits(trainer, self, self._inputs_and_target)
        if len(held_out.target):
            if self.decisions is not None and must_decide:
                scores = self._plain_scores(self._held_out_results(held_out))
                rule.fit(self.decisions, held_out, self._class_counts, fitted_on="validation")
                rule.add_scores(scores)
            rule.held_out = pack(held_out)
            add_decisions_to_final_checkpoints(trainer, rule.of_final_weights())
        if device != self.device:
            self.to(device)

    # The frozen network

    def _fit_head(self, tuning: HeadTuning, head: Head) -> None:
        """Call the frozen network's path once, and keep what it returns."""
        given = None if self.chooses_method else given_method(self.perturbation, self.loss)
        decisions = self.decisions if self.adapters is None else None  # adapters are about to change the logits
        with nullcontext() if self.adapters is None else self.adapters.detached():
            fitted, features = frozen.fit_head_of(self.trainer, self.network, head, tuning, given, decisions)

        head.load_state_dict(fitted.head.state_dict())  # copied in: the optimiser and DDP already hold the parameters
        record: dict[str, Any] = fitted.record | {"scores": {}}
        if self._race is not None:
            record["race"] = self._race
        if given is None:
            self.use_method(fitted.method.perturbation, fitted.method.loss)
            record |= {"perturbation": describe(self.perturbation), "loss": describe(self.loss)}
        else:
            for own, trained in zip(given.parts(), fitted.method.parts(), strict=True):
                own.load_state_dict(trained.state_dict())
        if self._emphasises_rare:
            record["margins"] = memory_margins(fitted.head, features, fitted.out_of_fold).tolist()
        if fitted.out_of_fold is not None:
            self.decision_rule = DecisionRule(method=fitted.decisions.method, prior=self.decision_rule.prior)
            results = self._held_out_results(fitted.out_of_fold)
            self.details["cv"] = {name: value.cpu() for name, value in results.items() if value.ndim}
            record["scores"] = self._plain_scores(results)
            fitted.decisions.add_scores(record["scores"])
        self.decision_rule = replace(fitted.decisions, prior=self.decision_rule.prior)
        self.tuning_record = record
        self.out_of_fold = fitted.out_of_fold
        if self.trainer.is_global_zero:
            table = f"\n{record_as_text(record)}\n"
            try:
                print(table, flush=True)
            except UnicodeEncodeError:  # the encoding of a program's redirected output may have no λ
                rank_zero_info(table)

    def _feature_batches(self, images: Batches, name: str, batch_size: int) -> FeatureBatches:
        """Return what our DataModules load in place of these images."""
        assert self.tuning is not None
        embed = frozen.embedder_of(self.trainer, self.network, images.transform, self.tuning, must_store=False)
        split = images.split
        features: Any = FeatureBlocks(embed, split, name, batch_size) if name == "predict" else embed(split, name)
        return FeatureBatches(features, split.labels, multilabel=images.multilabel)

    # Binding to the Trainer's data

    def _bind_to_trainer(self, stage: str) -> None:
        """Bind to the data of the Trainer's current call. A trained model that is only evaluated keeps its counts."""
        binding.load_pretrained_weights(self)
        self._datamodule_has_unknown = datamodule_has_unknown(self.trainer)
        if stage == "fit":
            self._check_training_data()
            if isinstance(self.network, BackboneChoice) and self.tuning is not None:
                pairs = self.adapters is None
                network, self._race = frozen.race_backbones(self.trainer, self.network, self.tuning, pairs=pairs)
                self._use_network(network)
            self._training_info = self._count_training_data()
            self.bind(self._training_info)
            return
        info = datamodule_info(self.trainer)
        if info is None or isinstance(self.network, BackboneChoice):  # the checkpoint will bring the network
            return
        if self.data_info is None:
            self.bind(info)
        else:
            self.check_classes(info.task, info.class_names)

    def _check_training_data(self) -> None:
        """Refuse data that this classifier cannot be trained on, before any time goes into it."""
        if self.tuning is not None:
            data = frozen.training_data(self.trainer)
            self.check_classes(data.task, data.class_names)
        if self.has_unknown_targets:
            combinations.check_loss_takes_unknown(self.loss)
        if getattr(self.loss, "needs_clean_batch", False):
            clean_batches.check_data(self.trainer, self.loss)

    def _count_training_data(self) -> DataInfo:
        target_of_batch = self._target_of if self._overrides("unpack") else None
        return training_data_info(
            self.trainer, target_of_batch=target_of_batch, task=self.task, unknown=self.unknown_targets
        )

    def _check_width(self, logits: Tensor) -> None:
        if not isinstance(logits, Tensor) or logits.ndim != 2:
            raise LPLError("The network must give logits of shape (batch, classes). If it gives features, add a head=.")
        if self.data_info is not None and logits.shape[1] != len(self.data_info.class_names):
            self.bind(binding.with_width_of(logits, self.data_info))

    def _overrides(self, method: str) -> bool:
        bound = getattr(self, method)
        return getattr(bound, "__func__", bound) is not getattr(Classifier, method)

    # Setting up, in the order of Lightning's calls

    @property
    def perturbation_callback(self) -> LogitPerturbationCallback | None:
        """The callback around ``perturbation`` or, if that is None, a layerless one that the Trainer was given."""
        if self.perturbation is not None:
            if self._callback is None or self._callback.perturbation is not self.perturbation:
                self._callback = OwnedPerturbationCallback(self.perturbation)
            return self._callback
        trainer = _compat.attached_trainer(self)
        given = [] if trainer is None else running_perturbations(trainer)
        return next((callback for callback in given if callback.layer is None), None)

    def configure_callbacks(self) -> list[Callback]:
        trainer = _compat.attached_trainer(self)
        if trainer is not None:
            put_own_callbacks_first(
                trainer,
                perturbs=self.perturbation is not None,
                tuned=self.tuning is not None,
                has_epochs=not self._reads_features,
                averaging=self.averaging,
            )
        if self.chooses_method and self.perturbation is None:
            self._callback = OwnedPerturbationCallback(Compose([]))  # it waits for the choice
            return [self._callback]
        callback = None if self.perturbation is None else self.perturbation_callback
        return [] if callback is None else [callback]

    def prepare_data(self) -> None:
        binding.load_pretrained_weights(self)  # one process downloads; the others then find the file

    def setup(self, stage: str) -> None:
        if not self._bound_early:
            self._bind_to_trainer(stage)
        self._bound_early = False
        use_atomic_checkpoints(self.trainer)
        # These hold statistics of the global batch on every process, so DDP need not send them with each step.
        statistics = []
        for name, part in self.named_children():
            if isinstance(part, ClassAware):
                statistics += [key for key, _ in part.named_buffers(name)]
        _compat.exclude_from_ddp(self, statistics)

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

    def _start_fit(self) -> None:
        """Fit the head, if it is tuned, before any other callback's ``on_fit_start``."""
        info = self._training_info
        if info is not None and self.data_info is not None:
            # A checkpoint may have been loaded since set-up. Its counts are out of date, but its scaling stays.
            self.bind(replace(info, intensity=self.data_info.intensity))
        continues_adapters = self.adapters is not None and self.tuning_record is not None
        if self.tuning is not None and self.head is not None and not continues_adapters:
            self._fit_head(self.tuning, self.head)

    def on_fit_start(self) -> None:
        info = self._training_info
        if info is not None and self.trainer.is_global_zero:
            warn_of_degenerate_classes(as_counts(info.class_counts), info.num_samples, info.class_names)
        log_hyperparameters(self.trainer, self)

    def on_train_start(self) -> None:
        """Forget decisions that were made for other weights, and note the method that trains the new ones."""
        data = _compat.current_datamodule(self.trainer)
        running = running_perturbations(self.trainer)
        perturbation = running[0].perturbation if self.perturbation is None and running else self.perturbation
        sampling = data.sampling if isinstance(data, ImageDataModule) else {"class_path": "your own loader"}
        method = describe_method(perturbation, self.loss, sampling, tuned=self.tuning is not None)
        self.decision_rule = DecisionRule(method=method, prior=self.decision_rule.prior)
        if self.decisions is not None and not has_validation_data(self.trainer):
            rank_zero_warn("No decisions will be fitted, as there is no validation data. Add --data.val_fraction 0.1.")
        if self._emphasises_rare and self.tuning_record is not None:
            self._rare_emphasis = emphasis_for(data, self.tuning_record.get("margins"), self.device)
        if self.second_stage is not None:
            self.second_stage.prepare(self)
        if self._resumed_randomness is not None:
            resuming.continue_randomness(self.trainer, self._resumed_randomness)
            self._resumed_randomness = None

    # Training

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, target = self._inputs_and_target(batch)
        self._announce_progress()
        if self.second_stage is not None and self._running_second_stage():
            return self._share_of_global_loss(self.second_stage.loss(self, inputs, target), target)
        if self.mixing is not None:
            inputs, target = self._mixed(self.mixing, inputs, target, batch_idx)
        return self._share_of_global_loss(self.compute_loss(inputs, target), target)

    def on_after_backward(self) -> None:
        """Check and log the loss. Reading it waits for the device, which by now has the backward pass to work on."""
        totals = self._step_totals
        self._step_totals = None
        if totals is None:
            return
        summed_loss, terms = totals.tolist()
        if not math.isfinite(summed_loss):
            raise LPLError(
                f"The loss became {summed_loss} in epoch {self.current_epoch}, step {self.global_step}, so training "
                "stopped before it could spoil the weights.\nLower the learning rate, or check the inputs for NaN."
            )
        mean = totals[0] / max(terms, 1)
        self.log("train/step_loss", mean, prog_bar=True, batch_size=int(terms))
        self.log("train/loss", mean, on_step=False, on_epoch=True, sync_dist=True, batch_size=int(terms))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        stage = self._running_second_stage()
        if stage is not None:
            stage.before_step(self, optimizer)

    def on_train_end(self) -> None:
        """Put back the counts, which weight averaging may just have rounded down, and decide for the final weights."""
        buffers = binding.count_buffers(self)
        for name, counts in self._exact_counts.items():
            buffers[name].copy_(counts)
        self._exact_counts = {}
        self._rare_emphasis = None
        self._decide_on_validation()

    def _extras_of_loss(self, features: Tensor | None) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if getattr(self.loss, "needs_features", False):
            extras["features"] = features
        if getattr(self.loss, "needs_clean_batch", False):
            extras["clean"] = clean_batches.draw(self.trainer, self._inputs_and_target, self.forward_with_features)
        return extras

    @torch.compiler.disable
    def _running_second_stage(self) -> SecondStage | None:
        stage = self.second_stage
        return stage if stage is not None and stage.is_on(_compat.attached_trainer(self)) else None

    def _target_of(self, batch: Any) -> Tensor:
        return self.unpack(batch)[1]

    def _is_soft(self, target: Tensor) -> bool:
        return self.task == "single_label" and target.ndim == 2 and target.shape[1] > 1

    def _inputs_and_target(self, batch: Any) -> tuple[Any, Tensor]:
        inputs, target = self.unpack(batch)
        return inputs, standard_target(target, self.task, unknown=self.has_unknown_targets)

    @torch.compiler.disable
    def _mixed(self, mixing: Mixing, inputs: Any, target: Tensor, batch_idx: int) -> tuple[Any, Tensor]:
        if self.data_info is None:
            raise LPLError("The classifier does not know its classes yet. Fit it, or load a checkpoint.")
        trainer = _compat.attached_trainer(self)
        if trainer is not None and not mixing.is_on(trainer.current_epoch, trainer.max_epochs):
            return inputs, target
        # The seed is part of the generator's state, so a resumed run has it back.
        random = np.random.default_rng([torch.initial_seed(), self.current_epoch, batch_idx])
        return mixing.mix(inputs, target, self.data_info.class_counts, random)

    @torch.compiler.disable
    def _announce_progress(self) -> None:
        trainer = _compat.attached_trainer(self)
        if trainer is not None:
            for part in self.class_aware_parts():
                part.set_progress(training_progress(trainer))

    @torch.compiler.disable
    def _share_of_global_loss(self, loss: Tensor, target: Tensor) -> Tensor:
        loss, self._step_totals = share_of_global_loss(loss, target, soft=self._is_soft(target))
        return loss

    # Evaluating and predicting

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self._evaluate("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self._evaluate("test", batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_evaluations("val")

    def on_test_epoch_end(self) -> None:
        self._log_evaluations("test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return probabilities (B, C). With our DataModules every process gets those of the whole batch, in order."""
        logits = at_least_float32(self(self._inputs_to_predict_on(batch)))
        trainer = _compat.attached_trainer(self)
        if trainer is not None:
            logits = whole_batch(logits, loader_at(trainer.predict_dataloaders, dataloader_idx))
        self._predicted_logits = logits.detach()
        return self.probabilities(self._decided(logits))

    def _inputs_to_predict_on(self, batch: Any) -> Any:
        if isinstance(batch, Tensor) or not self._overrides("unpack"):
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
        inputs, target = self._inputs_and_target(batch)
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
            self._evaluations[key] = self._new_evaluation(logits, loader)
        self._evaluations[key].update(logits, target)

    def _new_evaluation(self, like: Tensor, loader: Any = None) -> Evaluation:
        return Evaluation(self.configure_metrics(like.shape[1]), self.plain_loss(), loader, like)

    def _log_evaluations(self, stage: str) -> None:
        loader_indices = sorted(index for own_stage, index in self._evaluations if own_stage == stage)
        for index in loader_indices:
            prefix = f"{stage}_{index}" if index else stage
            results = self._evaluations.pop((stage, index)).compute()
            self.details[prefix] = {name: value.cpu() for name, value in results.items() if value.ndim}
            for name, score in self.summarise(results).items():
                self.log(f"{prefix}/{name}", score, prog_bar=name == self.headline, sync_dist=True)
