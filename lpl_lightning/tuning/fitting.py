"""Features in, a fitted head and its decisions out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lpl_lightning.decisions.held_out import pack
from lpl_lightning.decisions.rule import DecisionRule, Decisions, describe_method
from lpl_lightning.functional.folds import copies_as_groups, counts_of
from lpl_lightning.networks import Head
from lpl_lightning.training.head_tuning import HeadTuning
from lpl_lightning.tuning import head_training
from lpl_lightning.tuning.cross_validation import Draws, FeatureRows, HeadTrainer, attenuation, shuffled
from lpl_lightning.tuning.head_training import task_of, train_head
from lpl_lightning.tuning.methods import Method
from lpl_lightning.tuning.search import RATES, OutOfFold, Search, check_look_alikes
from lpl_lightning.utilities.progress import progress

_USUAL_DECISIONS = Decisions()


@dataclass(frozen=True)
class FittedHead:
    """The outcome of :func:`fit_head`.

    Attributes:
        head: Trained on all rows, in eval mode. ``head(features)[0]`` are its logits.
        method: The chosen one, as that training left it.
        decisions: The temperature or the thresholds. It has none if there are no out-of-fold logits.
        record: What was tried and chosen, as plain data.
        out_of_fold: Of the chosen method, or None if there were too few rows.
    """

    head: Head
    method: Method
    decisions: DecisionRule
    record: dict[str, Any]
    out_of_fold: OutOfFold | None


def fit_head(
    features: Tensor,
    target: Tensor,
    num_classes: int,
    *,
    groups: Tensor | None = None,
    settings: HeadTuning | None = None,
    head: Head | None = None,
    method: Method | None = None,
    decisions: Decisions | None = _USUAL_DECISIONS,
    draws: Draws = shuffled,
    sampling: object = None,
    seed: int = 0,
    show_progress: bool = False,
) -> FittedHead:
    """Choose by cross-validation, and train the final head, on the CPU. The global random state stays as it is.

    The choice goes by balanced top-1 or mAP, one thing at a time: first the shrinkage, and then each method's rate and
    setting.

    Args:
        features: Of the training images, float32 of shape (N, D).
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        num_classes: C.
        groups: One id per image. A group stays in one fold.
        settings: Folds, steps and the size of the sample.
        head: One that was built with its feature map. It is copied. None takes the usual one for the task.
        method: None lets cross-validation choose.
        decisions: What to fit on the out-of-fold logits.
        draws: The order of each epoch.
        sampling: The ``Sampling`` that ``draws`` follows. It says which prior the head is taught.
        seed: Of the folds and the batches.
        show_progress: Show a bar.
    """
    settings = settings or HeadTuning()
    own_groups = copies_as_groups(features, groups)
    examples = FeatureRows(features, target, own_groups, torch.arange(len(target)))
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        head = head or head_training.usual_head(features, target, num_classes, seed)
        trainer = HeadTrainer(*head_training.taken_apart(head), settings.steps, draws, seed)
        search = Search(task_of(target), examples, trainer, settings, method)
        with progress("Trying methods", search.num_heads(), "fits", show=show_progress) as bar:
            search.run(bar)
            out_of_fold = search.out_of_fold(bar)
        look_alikes = None
        if groups is None and out_of_fold is not None:
            clusters, look_alikes = check_look_alikes(search)
            out_of_fold = replace(out_of_fold, look_alikes=clusters[out_of_fold.images])
        trained, chosen = _train_on_all(examples, trainer, search)

    rule = DecisionRule(method=describe_method(chosen.perturbation, chosen.loss, sampling, tuned=True))
    rule.held_out = None if out_of_fold is None else pack(out_of_fold)
    if decisions is not None and out_of_fold is not None:
        counts = counts_of(target, num_classes).tolist()
        rule.fit(decisions, out_of_fold, counts, fitted_on="out_of_fold")
    record = search.record() | {"grouped": groups is not None, "method_given": method is not None}
    record["unscored_images"] = len(target) - (0 if out_of_fold is None else len(out_of_fold.images))
    if look_alikes is not None:
        record["look_alikes"] = look_alikes
    return FittedHead(trained, chosen, rule, record, out_of_fold)


def rehearse(head: Head, method: Method, target: Tensor) -> None:
    """Take one step on made-up features, so that a method which cannot train this head is refused at once."""
    feature_map, rest = head_training.taken_apart(head)
    width = feature_map.out_features
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        bound = method.bound_to(target, rest.last.out_features)
        some = target[torch.randperm(len(target))[:64]]
        rows = torch.randn(len(some), width) / width**0.5
        train_head(rest, rows, some, bound, rate=RATES[task_of(target)][0], steps=1, order=partial(shuffled, some))


def _train_on_all(examples: FeatureRows, trainer: HeadTrainer, search: Search) -> tuple[Head, Method]:
    feature_map = trainer.fit_map(examples)
    feature_map.shrinkage.fill_(search.shrinkage)
    mapped = examples.mapped(feature_map)
    head, method = trainer.train(mapped, search.method, search.rate)
    if search.task == "single_label":
        head.class_scales = attenuation(mapped.features, mapped.target, trainer.num_classes) ** search.correction
    return head_training.join(feature_map, head), method
