"""The methods among which cross-validation chooses."""

import copy
from dataclasses import dataclass

from torch import Tensor, nn

from lpl_lightning.functional.folds import counts_of
from lpl_lightning.functional.targets import Task
from lpl_lightning.losses import BCE, AsymmetricLoss, CrossEntropy, FocalBCE
from lpl_lightning.perturbations import LPL, Compose, LogitAdjustment, MultiLabelLPL, Perturbation
from lpl_lightning.perturbations.class_aware import ClassAware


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
    for spread in (3.0, 6.0):
        methods.append(Method("LPL", f"Δε {spread:g}", LPL(bound_spread=spread), CrossEntropy()))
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
