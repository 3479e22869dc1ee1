"""What a classifier with ``decisions=`` does once its weights are final."""

from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lpl_lightning import _compat
from lpl_lightning.callbacks.logit_perturbation import running_perturbations
from lpl_lightning.checkpoints.amending import add_decisions_to_final_checkpoints
from lpl_lightning.data import ImageDataModule
from lpl_lightning.decisions.fitting import cross_fitting_folds
from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.metrics.f1 import threshold_logits
from lpl_lightning.parts import NotDescribableError, describe
from lpl_lightning.training.held_out import has_validation_data, score_logits, validation_logits

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier

_F1_RESULTS = ("macro_f1", "micro_f1", "precision", "recall", "f1")


def start_afresh(trainer: Trainer, model: "Classifier") -> None:
    """Forget decisions that were made for other weights, and note the method that trains the new ones."""
    running = running_perturbations(trainer)
    perturbation = model.perturbation
    if perturbation is None and running:
        perturbation = running[0].perturbation
    data = _compat.current_datamodule(trainer)
    sampling = _described(data.sampling) if isinstance(data, ImageDataModule) else {"class_path": "your own loader"}
    rule = model.decision_rule
    rule.record = None
    rule.method = {"perturbation": _described(perturbation), "loss": _described(model.loss), "sampling": sampling}
    if model.tuning is not None:  # it stays near the class means, so it learns less of the prior than its loss implies
        rule.method["head"] = {"class_path": "the tuned head"}


def warn_if_nothing_is_held_out(trainer: Trainer, model: "Classifier") -> None:
    if model.decisions is not None and not has_validation_data(trainer):
        rank_zero_warn("No decisions will be fitted, as there is no validation data. Add --data.val_fraction 0.1.")


def fit_on_validation(trainer: Trainer, model: "Classifier") -> None:
    """Fit the decisions, unless the present weights have theirs."""
    if model.decisions is None or model.decision_rule.record is not None or not has_validation_data(trainer):
        return
    device = model.device
    if device != trainer.strategy.root_device:  # a fit that had no step left to take has been torn down already
        model.to(trainer.strategy.root_device)
    logits, target, groups = validation_logits(trainer, model)
    if target.ndim == 1:
        labelled = target >= 0
        logits, target = logits[labelled], target[labelled]
        groups = None if groups is None else groups[labelled]
    if len(target):
        results = cross_fitted_results(model, logits, target, groups)
        fit_decisions(model, logits, target, results, fitted_on="validation")
        add_decisions_to_final_checkpoints(trainer, model.decision_rule.record)
    if device != model.device:
        model.to(device)


def fit_decisions(
    model: "Classifier", logits: Tensor, target: Tensor, results: dict[str, Tensor], *, fitted_on: str
) -> None:
    """Give the model the decisions for these held-out logits, whose cross-fitted metrics are ``results``."""
    scores = {name: float(score) for name, score in model.summarise(results).items()}
    record = {"fitted_on": fitted_on, "images": len(target), "scores": scores}
    model.decision_rule.record = record | _fit(model, logits, target)


def cross_fitted_results(
    model: "Classifier", logits: Tensor, target: Tensor, groups: Tensor | None
) -> dict[str, Tensor]:
    """Score held-out logits, each row under decisions that were fitted without it. The model must have none yet."""
    if model.decisions is None:
        return score_logits(model, logits, target)
    decided = logits.clone()
    for held in cross_fitting_folds(target, groups):
        fitted = _fit(model, logits[~held], target[~held])
        if "thresholds" in fitted:  # moves each threshold to 0.5
            decided[held] -= threshold_logits(fitted["thresholds"], logits.shape[1])
        else:
            decided[held] /= fitted["temperature"]
    results = score_logits(model, decided, target)
    if target.ndim == 1:
        return results
    return score_logits(model, logits, target) | {name: results[name] for name in _F1_RESULTS if name in results}


@torch.no_grad()
def _fit(model: "Classifier", logits: Tensor, target: Tensor) -> dict[str, Any]:
    assert model.decisions is not None and model.data_info is not None
    counts = model.data_info.class_counts
    return model.decisions.fit(logits, target, counts, stated_prior(model.decision_rule.method or {}, counts))


def _described(part: object) -> Any:
    try:
        return describe(part)
    except NotDescribableError:
        return {"class_path": type(part).__name__}
