"""The class shares that a training method teaches a model's logits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lpl_lightning.parts import NotDescribableError, Part, find_class


@dataclass(frozen=True)
class StatedPrior:
    """What follows from a method's settings alone.

    Attributes:
        shares: One per class, with the sum 1.
        left_out: The parts whose effect has no formula. They are taken to have none.
    """

    shares: Tensor
    left_out: list[str]


def training_prior(class_counts: Sequence[int]) -> Tensor:
    """Return each class's share of the training images. As in the methods, an empty class counts as the rarest."""
    counts = _filled_counts(class_counts)
    return counts / counts.sum()


def stated_prior(method: dict[str, Any], class_counts: Sequence[int]) -> StatedPrior:
    """Return the prior at the optimum of the training loss.

    ``method`` describes ``perturbation``, ``loss`` and ``sampling`` as a checkpoint does, so the answer does not depend
    on the parts that a loaded model happens to have. None is the default of each.

    A part states its effect in a static method, ``prior_factor(counts, **its constructor's arguments)``: the factor on
    each class's share of the training images, up to a constant. Parts that it was given in a list state their own.
    """
    counts = _filled_counts(class_counts)
    shares = counts
    left_out = []
    pending = [part for part in method.values() if part is not None]
    while pending:
        part = pending.pop(0)
        formula = _formula_of(part["class_path"])
        if formula is None:
            left_out.append(part["class_path"].rpartition(".")[2])
            continue
        arguments = part.get("init_args", {})
        shares = shares * formula(counts, **arguments)
        for members in arguments.values():
            if isinstance(members, list):
                pending += [member for member in members if isinstance(member, dict) and "class_path" in member]
    return StatedPrior(shares / shares.sum(), left_out)


def _formula_of(class_path: str) -> Callable[..., Tensor | float] | None:
    """Return the class's own ``prior_factor``. It is not inherited, since a subclass may train in another way."""
    try:
        part_class = find_class(class_path, Part)
    except NotDescribableError:
        return None
    return vars(part_class).get("prior_factor")


def _filled_counts(class_counts: Sequence[int]) -> Tensor:
    counts = torch.tensor(class_counts, dtype=torch.float64)
    return counts.clamp_min(min(filter(None, class_counts), default=1))
