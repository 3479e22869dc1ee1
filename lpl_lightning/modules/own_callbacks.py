"""The callbacks that a classifier puts before all others on its Trainer."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging

from lpl_lightning import _compat
from lpl_lightning.callbacks.logit_perturbation import (
    LogitPerturbationCallback,
    OwnedPerturbationCallback,
    is_our_classifier,
)
from lpl_lightning.errors import LPLError
from lpl_lightning.modules import binding
from lpl_lightning.training.averaging import MovingAverage, OwnedAveraging
from lpl_lightning.training.frozen import NoEpochs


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

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if is_our_classifier(pl_module):
            pl_module._start_fit()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if is_our_classifier(pl_module):
            buffers = binding.count_buffers(pl_module)
            pl_module._exact_counts = {name: counts.clone() for name, counts in buffers.items()}

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if is_our_classifier(pl_module):  # a fit that takes no step never reaches on_train_end
            pl_module._decide_on_validation()


def put_own_callbacks_first(
    trainer: Trainer, *, perturbs: bool, tuned: bool, has_epochs: bool, averaging: MovingAverage | None
) -> None:
    """Put the callbacks of such a classifier first, and drop what an earlier call has left on the Trainer."""
    ours = (_FirstCallback, NoEpochs, OwnedPerturbationCallback, OwnedAveraging)
    others = [callback for callback in _compat.callbacks_of(trainer) if not isinstance(callback, ours)]
    if (tuned or perturbs) and any(isinstance(callback, LogitPerturbationCallback) for callback in others):
        raise LPLError(
            f"Both the module ({'tuning' if tuned else 'perturbation'}=) and the Trainer (LogitPerturbationCallback) "
            "have a perturbation. Keep one, as perturbation=, and join methods by Compose."
        )
    first: list[Callback] = [_FirstCallback()]
    if trainer.state.fn == "fit":
        _check_averaging(averaging, others, tuned=tuned)
        if not has_epochs:
            first.append(NoEpochs())
        if averaging is not None:
            first.append(OwnedAveraging(averaging))
    _compat.set_callbacks(trainer, [*first, *others])


def _check_averaging(own: MovingAverage | None, given: list[Callback], *, tuned: bool) -> None:
    averagers = sum(isinstance(callback, WeightAveraging | StochasticWeightAveraging) for callback in given)
    if averagers and own is not None:
        raise LPLError("Both the module (averaging=) and a callback of the Trainer average the weights. Keep one.")
    if tuned and (averagers or own is not None):
        raise LPLError("Weight averaging copies the model before tuning has fitted its head. Leave the averaging out.")
