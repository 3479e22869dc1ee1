"""Scoring data that is spread over processes, in Lightning's loops or outside them, with each sample counted once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from lpl_lightning.checkpoints.storage import add_decisions_to_final_checkpoints
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.catalog import Indices, Labels
from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.sampling import Draw, ShardedBatches
from lpl_lightning.decisions.held_out import HeldOut, pack
from lpl_lightning.functional import frequency_groups
from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.functional.targets import UNKNOWN, counted, standard_target
from lpl_lightning.losses.base import CleanBatch
from lpl_lightning.metrics import ClassF1, LabelF1
from lpl_lightning.utilities import compat, distributed
from lpl_lightning.utilities.messages import LPLError, warn

_ROWS_AT_ONCE = 4096
_NEVER = -1e4
_F1_RESULTS = ("macro_f1", "micro_f1", "precision", "recall", "f1")
_IMAGES = 100


class Evaluation:
    """The metrics and the mean loss of one pass."""

    def __init__(self, model: Any, like: Tensor, loader: Any = None) -> None:
        """``like`` has the device, the type and the width of the logits."""
        self.metrics = {name: metric.to(like.device) for name, metric in model.configure_metrics(like.shape[1]).items()}
        self.loss = model.plain_loss()
        self.device = like.device
        self._loss_and_terms = like.new_zeros(2)
        self._samples_left = own_samples(loader)

    def update(self, logits: Tensor, target: Tensor) -> None:
        if self._samples_left is not None:  # cut off the repeats with which a DistributedSampler evens out processes
            logits = logits[: self._samples_left]
            target = target[: self._samples_left]
            self._samples_left -= len(target)
        for metric in self.metrics.values():
            metric.update(logits, target)
        terms = counted(target).to(logits)
        mean = self.loss(logits, target).masked_fill(terms == 0, 0)
        self._loss_and_terms = self._loss_and_terms + torch.stack([mean * terms, terms])

    def compute(self) -> dict[str, Tensor]:
        """Return each metric's value under its name, or its entries if it gives a dict."""
        summed_loss, terms = distributed.global_sum(self._loss_and_terms)
        results = {"loss": summed_loss / terms}
        for name, metric in self.metrics.items():
            value = metric.compute()
            if isinstance(metric, ClassF1 | LabelF1):  # torchmetrics squeezes a single label's vector into a number
                value = value | {key: value[key].reshape(-1) for key in ("precision", "recall", "f1", "support")}
            results |= value if isinstance(value, dict) else {name: value}
            if hasattr(metric, "reliability"):
                results["reliability"] = metric.reliability()  # type: ignore[operator]
        return results


def scores_by_frequency(per_class: Tensor, info: DataInfo) -> dict[str, Tensor]:
    """Return the mean score of each frequency group that has a scored class."""
    groups = frequency_groups(torch.tensor(info.class_counts), multilabel=info.task == "multi_label")
    scores = {}
    for group, members in groups.items():
        score = per_class.reshape(-1)[members.to(per_class.device)].nanmean()
        if not score.isnan():
            scores[group] = score
    return scores


def loader_at(loaders: Any, index: int) -> Any:
    """Pick one from a Trainer's loader, or its list or dict of them."""
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    if isinstance(loaders, Sequence) and index < len(loaders):
        return loaders[index]
    return loaders


def whole_batch(rows: Tensor, loader: Any) -> Tensor:
    """Join all processes' rows in order, if the loader is one of ours, which divides each batch among them."""
    if not isinstance(getattr(loader, "sampler", None), ShardedBatches):
        return rows
    no_classes = rows.new_zeros(len(rows), dtype=torch.long)
    return distributed.global_batch(rows, no_classes)[0]


def own_samples(loader: Any) -> int | None:
    """Return how many of this process's samples are no repeats, or None if the sampler makes none."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or isinstance(sampler, ShardedBatches) or sampler.drop_last:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def share_of_global_loss(loss: Tensor, target: Tensor, *, soft: bool = False) -> tuple[Tensor, Tensor]:
    """Weight this process's mean loss so that DDP's mean over processes is the mean over samples.

    Returns:
        The loss to differentiate, and the global batch's summed loss and number of terms (2,), on the device. A term
        is a row that is not ignored, or a label that is known.
    """
    loss = at_least_float32(loss)
    terms = counted(target, soft=soft).to(loss)
    loss = loss.masked_fill(terms == 0, 0)  # the mean of nothing may be NaN
    totals = distributed.global_sum(torch.stack([loss.detach() * terms, terms]))
    if distributed.world_size() > 1:
        loss = loss * (terms * distributed.world_size() / totals[1].clamp_min(1))
    return loss, totals


def has_validation_data(trainer: Trainer) -> bool:
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    batches = trainer.fit_loop.epoch_loop.val_loop.max_batches
    return bool(trainer.val_dataloaders is not None and trainer.limit_val_batches and batches and batches[0])


def validation_logits(trainer: Trainer, model: Any) -> HeldOut:
    """Run the present weights over the first validation loader. Every process gets all rows that have a label."""
    loader = loader_at(trainer.val_dataloaders, 0)
    limit = trainer.fit_loop.epoch_loop.val_loop.max_batches[0]
    data = compat.current_datamodule(trainer)
    samples_left = own_samples(loader)
    own = []
    with validating(trainer, model):
        for batch in islice(loader, None if limit == float("inf") else int(limit)):
            inputs, target = inputs_and_target(model, on_device(trainer, batch))
            with trainer.precision_plugin.forward_context():
                logits = trainer.strategy.model(inputs)  # type: ignore[misc]
            own.append((at_least_float32(logits).cpu()[:samples_left], target.cpu()[:samples_left]))
            if samples_left is not None:
                samples_left -= len(own[-1][1])

    parts = [part for batch in zip_longest(*distributed.gather_objects(own)) for part in batch if part is not None]
    logits = torch.cat([part[0] for part in parts])
    target = torch.cat([part[1] for part in parts])
    labelled = target >= 0 if target.ndim == 1 else torch.ones(len(target), dtype=torch.bool)
    groups = data.splits["val"].groups if isinstance(data, ImageDataModule) and "val" in data.splits else None
    if groups is None or len(groups) < len(target):
        return HeldOut(logits[labelled], target[labelled], None)
    return HeldOut(logits[labelled], target[labelled], torch.from_numpy(groups[: len(target)])[labelled])


def held_out_results(model: Any, held_out: HeldOut) -> dict[str, Tensor]:
    """Score held-out logits, each row under decisions that were fitted without it. The model has none yet.

    Thresholds bear on F1 alone, so other multi-label scores are of the plain logits.
    """
    if model.decisions is None:
        return _results(model, held_out.logits, held_out.target)
    decided = model.decision_rule.cross_fitted(model.decisions, held_out, model.data_info.class_counts)
    results = _results(model, decided, held_out.target)
    if held_out.target.ndim == 1:
        return results
    plain = _results(model, held_out.logits, held_out.target)
    return plain | {name: results[name] for name in _F1_RESULTS if name in results}


def plain_scores(model: Any, results: dict[str, Tensor]) -> dict[str, float]:
    return {name: float(score) for name, score in model.summarise(results).items()}


def decide_on_validation(trainer: Trainer, model: Any) -> None:
    """Keep the validation logits and fit the decisions, unless the present weights have both."""
    rule = model.decision_rule
    must_decide = model.decisions is not None and rule.record is None
    must_keep = rule.held_out is None and isinstance(compat.current_datamodule(trainer), ImageDataModule)
    if not (must_decide or must_keep) or not has_validation_data(trainer):
        return
    device = model.device
    is_torn_down = device != trainer.strategy.root_device  # as after a fit that had no step left to take
    if is_torn_down:
        model.to(trainer.strategy.root_device)
    held_out = validation_logits(trainer, model)
    if len(held_out.target):
        if must_decide:
            scores = plain_scores(model, held_out_results(model, held_out))
            rule.fit(model.decisions, held_out, model.data_info.class_counts, fitted_on="validation")
            rule.add_scores(scores)
        rule.held_out = pack(held_out)
        add_decisions_to_final_checkpoints(trainer, rule.of_final_weights())
    if is_torn_down:
        model.to(device)


def _results(model: Any, logits: Tensor, target: Tensor) -> dict[str, Tensor]:
    """Score rows that every process has. Each takes a share."""
    evaluation = Evaluation(model, torch.zeros(0, logits.shape[1], device=model.device))
    share = torch.arange(len(target))[distributed.rank() :: distributed.world_size()]
    # A label that is unknown throughout is made absent and never predicted, which any metric leaves out.
    unscored = (target == UNKNOWN).all(0) if target.ndim == 2 else torch.tensor(False)
    for rows in share.split(_ROWS_AT_ONCE):
        own_logits = logits[rows].masked_fill(unscored, _NEVER)
        own_target = target[rows].masked_fill(unscored, 0)
        evaluation.update(own_logits.to(evaluation.device), own_target.to(evaluation.device))
    return evaluation.compute()


def inputs_and_target(model: Any, batch: Any) -> tuple[Any, Tensor]:
    inputs, target = model.unpack(batch)
    return inputs, standard_target(target, model.task, unknown=model.has_unknown_targets)


def on_device(trainer: Trainer, batch: Any) -> Any:
    """Take a batch through the hooks that the Trainer's loops call before a step."""
    batch = trainer.precision_plugin.convert_input(batch)
    for owner in filter(None, (compat.current_datamodule(trainer), trainer.lightning_module)):
        batch = owner.on_before_batch_transfer(batch, 0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


@contextmanager
def validating(trainer: Trainer, model: LightningModule) -> Iterator[None]:
    """Switch augmentation, dropout and gradients off, and afterwards leave everything as it was."""
    stage = trainer.state.stage
    modes = {module: module.training for module in model.modules()}
    trainer.validating = True
    model.eval()
    try:
        with torch.no_grad(), isolate_rng():
            yield
    finally:
        trainer.state.stage = stage
        for module, mode in modes.items():
            module.training = mode


def check_has_clean_batches(trainer: Trainer, loss: nn.Module) -> None:
    """Refuse data without a validation split, and say so where that split also gives the final scores."""
    name = type(loss).__name__
    data = compat.current_datamodule(trainer)
    if not isinstance(data, ImageDataModule):
        raise LPLError(
            f"{name} needs one of our DataModules. Wrap your Datasets: "
            "LongTailDataModule(train_dataset=..., val_dataset=...)."
        )
    if "val" not in data.splits:
        raise LPLError(f"{name} learns from a validation split, and there is none. Add --data.val_fraction 0.1.")
    if data.tests_on_val:
        warn(
            f"{name} learns from the validation split, so scores on it are optimistic. "
            "For a test split of its own, add --data.test_fraction 0.1."
        )


def clean_batch(trainer: Trainer, model: Any) -> CleanBatch:
    """Run the present weights, as in evaluation, on this step's draw. All processes get the same one."""
    data = compat.current_datamodule(trainer)
    assert isinstance(data, ImageDataModule)
    random = np.random.default_rng([data.seed, trainer.global_step])
    images = balanced_draw(data.splits["val"].labels, _IMAGES, random)
    with validating(trainer, model):
        inputs, target = inputs_and_target(model, on_device(trainer, data.batches("val")[Draw(images, None)]))
        logits, features, _ = model.forward_with_features(inputs)
    return logits, features, target.to(torch.long)


def balanced_draw(labels: Labels, size: int, random: np.random.Generator) -> Indices:
    """Return ``size`` images, drawn with replacement, to which the classes that have any contribute in turn."""
    classes = random.permutation(np.flatnonzero(labels.counts))
    return np.array([random.choice(labels.members[label]) for label in np.resize(classes, size)])
