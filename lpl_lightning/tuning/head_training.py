"""The methods among which cross-validation chooses, and the training of a head with one of them on fixed features."""

import copy
import ctypes
import math
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.functional.folds import counts_of
from lpl_lightning.functional.targets import Task
from lpl_lightning.losses import BCE, AsymmetricLoss, CrossEntropy, FocalBCE
from lpl_lightning.networks import CosineHead, Head, LinearHead
from lpl_lightning.networks.feature_maps import FeatureMap, Whitening, class_means, feature_map_for
from lpl_lightning.perturbations import LPL, Compose, LogitAdjustment, MultiLabelLPL, Perturbation
from lpl_lightning.perturbations.class_aware import ClassAware
from lpl_lightning.utilities.messages import LPLError

COSINE_SCALE = 16.0
BATCH_SIZE = 256
_LOGIT_GAP = 4.0
_PLAIN_RATE = 0.01
_USUAL_STEPS = 200
_FEWEST_EPOCHS = 4
_MOST_EPOCHS = 30
_ROWS_AT_ONCE = 1024
_MANY_ROWS = 10_000

EpochOrder = Callable[[int], Tensor]
"""Gives the rows to train on in an epoch, in order."""


@dataclass(frozen=True)
class Method:
    """A perturbation and a loss. ``name`` and ``setting`` are what the user is shown."""

    name: str
    setting: str
    perturbation: Perturbation | None
    loss: nn.Module

    def parts(self) -> list[nn.Module]:
        return [part for part in (self.perturbation, self.loss) if part is not None]

    def bound_to(self, target: Tensor, num_classes: int) -> "Method":
        """Return a copy that has the class counts of these targets."""
        method = copy.deepcopy(self)
        counts = counts_of(target, num_classes)
        for part in method.parts():
            part.cpu().train()
            if isinstance(part, ClassAware):
                part.bind(counts if counts.any() else counts + 1, len(target))
                if (target < 0).any():
                    part.declare_unknown((target < 0).sum(0))
        return method


def given_method(perturbation: Perturbation | None, loss: nn.Module) -> Method:
    members = list(perturbation) if isinstance(perturbation, Compose) else [perturbation]
    names = [type(part).__name__ for part in (*members, loss) if part is not None]
    return Method("+".join(names), "as given", perturbation, loss)


def first_candidates(task: Task) -> list[Method]:
    """Return the methods to compare. The first stands where there are too few images to compare them."""
    if task == "multi_label":
        return [
            Method("BCE", "", None, BCE()),
            Method("weighted BCE", "power 0.5", None, BCE(positive_power=0.5)),
            Method("focal BCE", "", None, FocalBCE()),
            Method("ASL", "", None, AsymmetricLoss()),
        ]
    methods = [_adjusted(strength) for strength in (1.0, 0.75, 1.25)]
    methods.append(Method("CE", "", None, CrossEntropy()))
    methods += [Method("LPL", f"Δε {spread:g}", LPL(bound_spread=spread), CrossEntropy()) for spread in (3.0, 6.0)]
    for strength, spread in ((1.0, 3.0), (0.75, 3.0)):
        perturbation = Compose([LogitAdjustment(strength=strength), LPL(bound_spread=spread, head_scale=0.2)])
        methods.append(Method("LA+LPL", f"λ {strength:g}, Δε {spread:g}", perturbation, CrossEntropy()))
    return methods


def further_candidates(task: Task, best: Method, *, balanced: bool) -> list[Method]:
    """Return what is tried once the best of :func:`first_candidates` is known."""
    if task == "multi_label":
        methods = []
        for spread in (0.2, 2.0):
            setting = ", ".join(filter(None, [best.setting, f"Δε {spread:g}"]))
            methods.append(Method(f"{best.name}+LPL", setting, MultiLabelLPL(bound_spread=spread), best.loss))
        return methods
    if balanced:  # counts cannot tell the classes apart, so the paper's split by performance is tried
        return [Method("LPL", "by performance", LPL(split="performance", bound=0.2, bound_spread=0.2), CrossEntropy())]
    return []


def _adjusted(strength: float) -> Method:
    return Method("LA", f"λ {strength:g}", LogitAdjustment(strength=strength), CrossEntropy())


def default_steps(num_rows: int) -> int:
    """A few hundred steps will do, unless that is very many passes over the data or very few."""
    per_epoch = math.ceil(num_rows / BATCH_SIZE)
    return min(max(_USUAL_STEPS, _FEWEST_EPOCHS * per_epoch), _MOST_EPOCHS * per_epoch)


def train_head(
    template: Head, rows: Tensor, target: Tensor, method: Method, *, rate: float, steps: int, order: EpochOrder
) -> Head:
    """Return a trained copy of ``template``, in eval mode. ``method`` must be bound, and keeps what it learns.

    The start from the class means is the prior, and a low ``rate`` is the regularisation: it keeps the head near them.
    """
    head = copy.deepcopy(template).train().requires_grad_(True)
    head.class_scales = head.class_offsets = None
    start_from_class_means(head, rows, target)
    optimizer = _optimizer(head, method, rate, multilabel=target.ndim == 2)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
    for step, batch in zip(range(steps), _batches(order, min(BATCH_SIZE, len(rows))), strict=False):
        for part in method.parts():
            if isinstance(part, ClassAware):
                part.set_progress(step / steps)
        optimizer.zero_grad()
        _loss(head, method, rows[batch], target[batch]).backward()
        optimizer.step()
        schedule.step()
    if not all(parameter.isfinite().all() for parameter in head.parameters()):
        raise LPLError(f"The head's weights did not stay finite under {method.name}. Choose another method.")
    return head.eval()


@torch.no_grad()
def start_from_class_means(head: Head, rows: Tensor, target: Tensor) -> None:
    """Point each class's weight at its mean."""
    last = head.last
    inputs = rows if isinstance(head.neck, nn.Identity) else in_parts(head.neck, rows)
    means = class_means(inputs, target, last.out_features)
    bias = torch.zeros(last.out_features)
    if target.ndim == 2:
        weight, bias = _weights_between(means, class_means(inputs, target == 0, last.out_features), target)
    else:
        empty = ~means.any(1, keepdim=True)
        weight = F.normalize(torch.where(empty, last.weight, means))  # a cosine has no gradient at zero
        if not isinstance(head, CosineHead):
            weight *= COSINE_SCALE / inputs.norm(dim=1).mean().clamp_min(1e-6)
    last.weight.copy_(weight)
    if last.bias is not None:
        last.bias.copy_(bias)


def _weights_between(positive_means: Tensor, negative_means: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return weights and biases that give the average image each label's log odds, and its two means a fixed gap."""
    positives = (target > 0).sum(0)
    negatives = (target == 0).sum(0)
    log_odds = torch.log((positives + 0.5) / (negatives + 0.5))
    difference = (positive_means - negative_means) * (positives * negatives > 0)[:, None]
    gap = _LOGIT_GAP + log_odds.abs()
    weight = difference * (gap / difference.square().sum(1).clamp_min(1e-6))[:, None]
    share = (positives / (positives + negatives).clamp_min(1))[:, None]
    average = share * positive_means + (1 - share) * negative_means
    return weight, log_odds - (weight * average).sum(1)


def make_room_for(rows: Tensor) -> None:
    """Before work on many rows, hand freed memory back to the system. glibc would keep hundreds of megabytes of it."""
    if len(rows) > _MANY_ROWS and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@torch.no_grad()
def in_parts(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a function to many rows without holding all its intermediate results at once."""
    first, *others = rows.tensor_split(1 + len(rows) // _ROWS_AT_ONCE)
    make_room_for(rows)
    start = function(first)
    results = start.new_empty(len(rows), *start.shape[1:])
    first_place, *other_places = results.tensor_split(1 + len(others))
    first_place.copy_(start)
    for part, place in zip(others, other_places, strict=True):
        place.copy_(function(part))
    return results


def _loss(head: Head, method: Method, rows: Tensor, target: Tensor) -> Tensor:
    logits, features = head(rows)
    perturbation = method.perturbation
    if perturbation is not None:
        extras = {"features": features, "weight": head.last.weight} if perturbation.needs_features else {}
        logits = perturbation(logits, target, **extras)
    head.learn_from(features, target)
    if getattr(method.loss, "needs_features", False):
        return method.loss(logits, target, features=features)
    return method.loss(logits, target)


def _optimizer(head: Head, method: Method, rate: float, *, multilabel: bool) -> torch.optim.Optimizer:
    weight = head.last.weight
    others: list[nn.Parameter] = [parameter for parameter in head.parameters() if parameter is not weight]
    others += [parameter for part in method.parts() for parameter in part.parameters()]
    if head.learns_from_labels:  # its matrices differ in scale
        return torch.optim.Adam([{"params": [each], "lr": _own_rate(each, rate)} for each in (weight, *others)])
    size = float(weight.detach().norm(dim=1).median())
    if multilabel:  # Adam moves a rare label's weight as fast as a frequent one's
        per_entry = size / weight.shape[1] ** 0.5
        return torch.optim.Adam([{"params": [weight], "lr": rate * per_entry}, {"params": others, "lr": _PLAIN_RATE}])
    # A class's share of the batch, and so its gradient, falls with the number of classes.
    weight_rate = rate * size**2 * len(weight) / 100
    groups: list[dict[str, Any]] = [{"params": [weight], "lr": weight_rate}, {"params": others}]
    return torch.optim.SGD(groups, lr=_PLAIN_RATE, momentum=0.9)


def _own_rate(parameter: Tensor, rate: float) -> float:
    """Return ``rate`` in units of a matrix's entries. Biases, and matrices that start at zero, have no such unit."""
    entry_size = float(parameter.detach().square().mean().sqrt())
    return rate * entry_size if parameter.ndim > 1 and entry_size > 0 else _PLAIN_RATE


def _batches(order: EpochOrder, size: int) -> Iterator[Tensor]:
    """Cut the endless sequence of epochs into batches of one size."""
    waiting = torch.zeros(0, dtype=torch.long)
    epoch = 0
    while True:
        while len(waiting) < size:
            waiting = torch.cat([waiting, order(epoch)])
            epoch += 1
        yield waiting[:size]
        waiting = waiting[size:]


def default_head(task: Task) -> Head:
    return CosineHead(scale=COSINE_SCALE) if task == "single_label" else LinearHead()


def build_with_map(head: Head, feature_map: FeatureMap, num_classes: int) -> Head:
    """Give the head its parameters, and put the unfitted map before it."""
    head.build(feature_map.out_features, num_classes)
    if isinstance(feature_map, Whitening):
        head.class_scales = torch.ones(num_classes)
        head.class_offsets = torch.zeros(num_classes)
    return join(feature_map, head)


def join(feature_map: FeatureMap, head: Head) -> Head:
    """Put the map before the head's own neck, so that the head takes the network's features."""
    head.neck = nn.Sequential(feature_map, head.neck)
    return head


def taken_apart(head: Head) -> tuple[FeatureMap, Head]:
    """Return float32 copies, on the CPU, of the map and of the rest."""
    rest = copy.deepcopy(head).cpu().float()
    assert isinstance(rest.neck, nn.Sequential)
    feature_map, rest.neck = rest.neck
    assert isinstance(feature_map, FeatureMap)
    return feature_map, rest


def usual_head(
    features: Tensor, target: Tensor, num_classes: int, seed: int, feature_map: FeatureMap | None = None
) -> Head:
    """Return the default head for these rows, behind the usual map unless another is given."""
    feature_map = feature_map or feature_map_for(features.shape[1], len(features), multilabel=target.ndim == 2)
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        torch.default_generator.manual_seed(seed)
        return build_with_map(default_head(task_of(target)), feature_map, num_classes)


def task_of(target: Tensor) -> Task:
    return "multi_label" if target.ndim == 2 else "single_label"
