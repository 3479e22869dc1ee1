"""Scoring one pass over one loader, with every sample counted once."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric

from lpl_lightning.data.sampling import ShardedBatches


class Evaluation:
    """The metrics and the mean loss of one pass."""

    def __init__(self, metrics: Mapping[str, Metric], loader: Any, like: Tensor) -> None:
        self.metrics = {name: metric.to(like.device) for name, metric in metrics.items()}
        self.loss = MeanMetric().to(like.device)
        self._left = _own_samples(getattr(loader, "sampler", None))

    def update(self, logits: Tensor, target: Tensor, loss: Callable[[Tensor, Tensor], Tensor]) -> None:
        if self._left is not None:  # cut off the repeats with which a DistributedSampler evens out the processes
            logits, target = logits[: self._left], target[: self._left]
            self._left -= len(target)
        for metric in self.metrics.values():
            metric.update(logits, target)
        self.loss.update(loss(logits, target) if len(target) else 0.0, len(target))

    def compute(self) -> dict[str, Tensor]:
        """Return each metric's value under its name, or its entries if it gives a dict."""
        results = {"loss": self.loss.compute()}
        for name, metric in self.metrics.items():
            value = metric.compute()
            results |= value if isinstance(value, dict) else {name: value}
            if hasattr(metric, "reliability"):
                results["reliability"] = metric.reliability()  # type: ignore[operator]
        return results


def _own_samples(sampler: Any) -> int | None:
    if not isinstance(sampler, DistributedSampler) or isinstance(sampler, ShardedBatches) or sampler.drop_last:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
