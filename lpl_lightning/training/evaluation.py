"""Scoring a pass or a step that is spread over processes, with every sample counted once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from lpl_lightning.data.info import DataInfo
from lpl_lightning.data.sampling import ShardedBatches
from lpl_lightning.functional import frequency_groups
from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.functional.targets import counted
from lpl_lightning.metrics import ClassF1, LabelF1
from lpl_lightning.utilities import distributed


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
