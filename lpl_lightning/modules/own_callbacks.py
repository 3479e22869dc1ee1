"""The callbacks that a classifier puts before all others on its Trainer."""

from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging

from lpl_lightning import _compat
from lpl_lightning.callbacks.logit_perturbation import (
    LogitPerturbationCallback,
    OwnedPerturbationCallback,
    is_our_classifier,
)
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import binding, decision_fitting
from lpl_lightning.modules.head_fitting import HeadFitting
from lpl_lightning.training.averaging import OwnedAveraging

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier


class _FirstCallback(Callback):
    """Acts for the classifier before other callbacks, whereas Lightning calls a module's hooks after them.

    Weight averaging, for one, copies the module in its ``setup`` and overwrites it in its ``on_train_end``.
    """

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if not is_our_classifier(pl_module):
            return
        # A subclass with its own loader may make the data in its setup, which Lightning calls after this one.
        data_comes_later = _compat.module_gives_train_dataloader(trainer) and pl_module._overrides("setup")
        pl_module._bound_early = not data_comes_later
        if pl_module._bound_early:
            pl_module._bind_to_trainer(stage)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if is_our_classifier(pl_module):
            buffers = binding.count_buffers(pl_module)
            pl_module._exact_counts = {name: counts.clone() for name, counts in buffers.items()}

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if is_our_classifier(pl_module):  # a fit that takes no step never reaches on_train_end
            decision_fitting.fit_on_validation(trainer, pl_module)


def put_own_callbacks_first(trainer: Trainer, model: "Classifier") -> None:
    """Put the classifier's callbacks first, and drop what an earlier call has left on the Trainer."""
    ours = (_FirstCallback, HeadFitting, OwnedPerturbationCallback, OwnedAveraging)
    others = [callback for callback in _compat.callbacks_of(trainer) if not isinstance(callback, ours)]
    _check_perturbations(model, others)
    first: list[Callback] = [_FirstCallback()]
    if model.tuning is not None:
        first.append(HeadFitting())
    if trainer.state.fn == "fit":
        _check_averaging(model, others)
        if model.averaging is not None:
            first.append(OwnedAveraging(model.averaging))
    _compat.set_callbacks(trainer, [*first, *others])


def _check_perturbations(model: "Classifier", given: list[Callback]) -> None:
    tunes = model.tuning is not None
    has_own = tunes or model.perturbation is not None
    if has_own and any(isinstance(callback, LogitPerturbationCallback) for callback in given):
        raise LPLError(
            f"Both the module ({'tuning' if tunes else 'perturbation'}=) and the Trainer (LogitPerturbationCallback) "
            "have a perturbation. Keep one, as perturbation=, and join methods by Compose."
        )


def _check_averaging(model: "Classifier", given: list[Callback]) -> None:
    averagers = sum(isinstance(callback, WeightAveraging | StochasticWeightAveraging) for callback in given)
    if averagers and model.averaging is not None:
        raise LPLError("Both the module (averaging=) and a callback of the Trainer average the weights. Keep one.")
    if model.tuning is not None and (averagers or model.averaging is not None):
        raise LPLError("Weight averaging copies the model before tuning has fitted its head. Leave the averaging out.")
