"""The steps that the single-label and the multi-label module share."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric

from lpl_lightning import distributed
from lpl_lightning.callbacks.trainer_facts import training_progress
from lpl_lightning.data.datasets import inputs_of, target_of
from lpl_lightning.data.sampling import ShardedBatches
from lpl_lightning.errors import LPLError, check_range
from lpl_lightning.functional import frequency_groups
from lpl_lightning.modules.evaluation import Evaluation
from lpl_lightning.modules.lifecycle import Lifecycle
from lpl_lightning.modules.schedules import Schedule, TorchScheduler
from lpl_lightning.networks import Head
from lpl_lightning.perturbations import Perturbation


class Classifier(Lifecycle):
    """Trains on perturbed logits, and evaluates and predicts on clean ones.

    The classes and their counts come from the training data. To change one thing, override one of :meth:`unpack`,
    :meth:`compute_loss`, :meth:`configure_metrics`, :meth:`summarise`, :meth:`parameter_groups` and
    :meth:`probabilities`.

    Args:
        network: A ``Backbone``, which gives features, or any module that gives logits.
        head: Turns the network's output into logits. None gives a ``Backbone`` a linear head, and others none.
        perturbation: Such as ``LPL()``. None trains plainly.
        loss: Called with logits and target, and returns the batch's mean.
        optimizer: Makes the optimiser from the parameters. None is AdamW with its defaults.
        scheduler: A ``Schedule``, or what makes a PyTorch scheduler to step by epoch. None keeps the rate constant.
        lr: Replaces the optimiser's learning rate. Lightning's learning-rate finder sets it.

    Attributes:
        details: For ``"val"`` and ``"test"``, the latest pass's results that are not single numbers, such as
            ``per_class``.
    """

    headline: str

    def __init__(
        self,
        network: nn.Module,
        *,
        head: Head | None = None,
        perturbation: Perturbation | None = None,
        loss: nn.Module | None = None,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Schedule | Callable[[Optimizer], LRScheduler] | None = None,
        lr: float | None = None,
    ) -> None:
        super().__init__(network, head, perturbation)
        if lr is not None:
            check_range("lr", lr)
        if optimizer is not None and not callable(optimizer):
            raise LPLError("optimizer must make the optimiser, as in functools.partial(torch.optim.SGD, lr=0.1).")
        self.loss = self.default_loss() if loss is None else loss
        self.optimizer, self.lr = optimizer, lr
        self.scheduler = TorchScheduler(scheduler) if callable(scheduler) else scheduler
        self.details: dict[str, dict[str, Tensor]] = {}
        self._evaluations: dict[tuple[str, int], Evaluation] = {}
        for part in self.class_aware_parts():
            part.check_task(self.task)

    def default_loss(self) -> nn.Module:
        raise NotImplementedError

    def configure_metrics(self, num_classes: int) -> dict[str, Metric]:
        """Return new metrics for one pass. Each is updated with clean logits and the target, and logged by its name."""
        raise NotImplementedError

    def probabilities(self, logits: Tensor) -> Tensor:
        """Turn logits into what ``predict`` returns."""
        raise NotImplementedError

    def unpack(self, batch: Any) -> tuple[Any, Tensor]:
        """Return the batch's inputs and target."""
        return inputs_of(batch), target_of(batch)

    def compute_loss(self, inputs: Any, target: Tensor) -> Tensor:
        """Return the mean training loss of this process's part of the batch."""
        callback = self.perturbation_callback
        if callback is not None and callback.perturbation.needs_features:
            logits, features, weight = self.forward_with_features(inputs)
        else:
            logits, features, weight = self(inputs), None, None
        self._check_width(logits)
        if callback is not None:
            logits = callback.perturb(logits, target, features=features, weight=weight)
        return self.loss(logits, target)

    def summarise(self, results: dict[str, Tensor]) -> dict[str, Tensor]:
        """Pick the numbers to log from the metrics' results, and add the mean of each frequency group."""
        scores = {name: value for name, value in results.items() if value.ndim == 0 and name != "per_class"}
        if self.data_info is not None and "per_class" in results:
            counts, per_class = torch.tensor(self.data_info.class_counts), results["per_class"].reshape(-1)
            for group, members in frequency_groups(counts, multilabel=self.task == "multi_label").items():
                if not (score := per_class[members.to(per_class.device)].nanmean()).isnan():
                    scores[f"{self.headline}_{group}"] = score
        return scores

    def parameter_groups(self) -> Iterable[Any]:
        """Return what the optimiser is given."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def configure_optimizers(self) -> Any:
        optimizer = (self.optimizer or torch.optim.AdamW)(self.parameter_groups())
        if self.lr is not None:
            for group in optimizer.param_groups:  # groups keep their ratios
                group["lr"] = self.lr * (group["lr"] / optimizer.defaults["lr"] if optimizer.defaults["lr"] else 1)
        if self.scheduler is None:
            return optimizer
        total = max(1, self.trainer.estimated_stepping_batches)
        per_epoch = min(self.trainer.num_training_batches / self.trainer.accumulate_grad_batches, 2**62)
        scheduler = self.scheduler.configure(optimizer, max(1, math.ceil(per_epoch)), total)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, target = self.unpack(batch)
        self._announce_progress()
        return self._share_of_global_loss(self.compute_loss(inputs, target), len(target))

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return probabilities (B, C). With our DataModules every process gets those of the whole batch, in order."""
        probabilities = self.probabilities(_at_least_float32(self(inputs_of(batch))))
        loader = _loader(self._trainer and self._trainer.predict_dataloaders, dataloader_idx)
        if isinstance(getattr(loader, "sampler", None), ShardedBatches):
            return distributed.global_batch(probabilities, probabilities.new_zeros(len(probabilities)).long())[0]
        return probabilities

    def on_validation_epoch_end(self) -> None:
        self._log_evaluations("val")

    def on_test_epoch_end(self) -> None:
        self._log_evaluations("test")

    @torch.compiler.disable
    def _announce_progress(self) -> None:
        for part in self.class_aware_parts() if self._trainer else ():
            part.set_progress(training_progress(self.trainer))

    @torch.compiler.disable
    def _share_of_global_loss(self, loss: Tensor, rows: int) -> Tensor:
        """Weight the loss so that DDP's mean over processes is the mean over samples, and stop if it is not finite."""
        loss = loss if rows else loss.nan_to_num()  # the mean of an empty part
        weighted = _at_least_float32(loss.detach()) * rows
        total, all_rows = distributed.global_sum(torch.stack([weighted, weighted.new_tensor(rows)])).tolist()
        if not math.isfinite(total):
            raise LPLError(
                f"The loss became {total} in epoch {self.current_epoch}, step {self.global_step}, so training stopped "
                "before it could spoil the weights.\nLower the learning rate, or check the inputs for NaN."
            )
        if self._trainer is not None:
            self.log("train/step_loss", total / all_rows, prog_bar=True, batch_size=int(all_rows))
            self.log(
                "train/loss", total / all_rows, on_step=False, on_epoch=True, sync_dist=True, batch_size=int(all_rows)
            )
        return loss * (rows * distributed.world_size() / all_rows)

    def _check_width(self, logits: Tensor) -> None:
        if not isinstance(logits, Tensor) or logits.ndim != 2:
            raise LPLError("The network must give logits of shape (batch, classes). If it gives features, add a head=.")
        if (info := self.data_info) is None or logits.shape[1] == len(info.class_names):
            return
        if not (info.is_anonymous and self.task == "single_label" and logits.shape[1] > len(info.class_names)):
            raise LPLError(
                f"The network gives {logits.shape[1]} logits, but the data has {len(info.class_names)} classes "
                f"(the last is {info.class_names[-1]!r}). Resize its last layer, or let it give features to a head=."
            )
        self.bind(info.padded(logits.shape[1]))

    def _evaluate(self, stage: str, batch: Any, batch_idx: int, index: int) -> None:
        inputs, target = self.unpack(batch)
        logits = self(inputs)
        self._check_width(logits)
        self._score(stage, _at_least_float32(logits), target, batch_idx, index)

    @torch.compiler.disable
    def _score(self, stage: str, logits: Tensor, target: Tensor, batch_idx: int, index: int) -> None:
        if batch_idx == 0 or (stage, index) not in self._evaluations:
            loader = _loader(getattr(self.trainer, f"{stage}_dataloaders"), index)
            self._evaluations[stage, index] = Evaluation(self.configure_metrics(logits.shape[1]), loader, logits)
        # The plain loss, so that it can be compared between methods and does not depend on the batching.
        self._evaluations[stage, index].update(logits, target, self.default_loss())

    def _log_evaluations(self, stage: str) -> None:
        for index in sorted(index for own_stage, index in self._evaluations if own_stage == stage):
            prefix = f"{stage}_{index}" if index else stage
            results = self._evaluations.pop((stage, index)).compute()
            self.details[prefix] = {name: value.cpu() for name, value in results.items() if value.ndim}
            for name, score in self.summarise(results).items():
                self.log(f"{prefix}/{name}", score, prog_bar=name == self.headline, sync_dist=True)


def _at_least_float32(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _loader(loaders: Any, index: int) -> Any:
    loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
    return loaders[index] if isinstance(loaders, Sequence) and index < len(loaders) else loaders
