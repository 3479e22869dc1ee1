"""Taking each step's gradient a little uphill of the weights."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.seed import isolate_rng
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor, nn

from lpl_lightning.callbacks.logit_perturbation import running_perturbations
from lpl_lightning.utilities.distributed import global_sum
from lpl_lightning.utilities.messages import LPLError, check_range
from lpl_lightning.utilities.parts import Part

_OF_THE_METHOD = ("perturbation.", "loss.")
_Copies = list[tuple[nn.Module, str, Tensor]]


class SharpnessAware(Part):
    """Sharpness-aware minimisation: update the weights w with the gradient at ``w + ρ·g/‖g‖``, where g is that at w.

    It goes with any method and optimiser. ``training_step`` runs twice on each batch, with the same random draws, so
    training takes twice as long, and the logged loss is the one uphill. Batch statistics and a perturbation's advance
    once, at w. g is the gradient of the batch over all processes. Clipping acts on the second gradient.

    Paper: Foret et al., "Sharpness-aware minimization for efficiently improving generalization", 2021; for long
    tails, Rangwani et al., "Escaping saddle points for effective generalization on class-imbalanced data", 2022.

    Config: ``method/sam``.

    Args:
        rho: ρ. On CIFAR-100-LT, Rangwani et al. take 0.2, and 0.8 with deferred re-weighting. For balanced data 0.05
            is usual.

    Example:
        >>> from torch import nn
        >>> from lpl_lightning import SingleLabelClassifier
        >>> SingleLabelClassifier(nn.Linear(4, 3), sharpness=SharpnessAware(rho=0.5)).sharpness.rho
        0.5
    """

    def __init__(self, *, rho: float = 0.2) -> None:
        check_range("rho", rho)
        self.rho = rho
        self._at_the_weights: _Copies = []

    def check(self, trainer: Trainer, model: Any) -> None:
        """Refuse a run in which it would have no effect, or a wrong one."""
        strategy = trainer.strategy
        if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(strategy, DeepSpeedStrategy):
            raise LPLError("Sharpness-aware minimisation needs whole parameters. Use --trainer.strategy ddp.")
        if not model.automatic_optimization or (model.tuning is not None and model.adapters is None):
            raise LPLError(
                "Sharpness-aware minimisation needs the Trainer's own steps, which neither a frozen network nor "
                "manual optimisation takes.\nUse --config photos_adapt or long_tail, or leave sharpness= out."
            )

    def climb(self, model: Any, batch: Any, batch_idx: int) -> None:
        """Move the weights uphill for the Trainer's own pass over this batch, which gets the statistics of before."""
        before = _statistics(model)
        index = [batch_idx] * is_param_in_hook_signature(model.training_step, "batch_idx", min_args=2)
        with isolate_rng(), model.trainer.precision_plugin.train_step_context():
            output = model.training_step(batch, *index)
        if output is not None:
            self._move_uphill(model, output["loss"] if isinstance(output, Mapping) else output)
        _restore(before)

    def descend(self) -> None:
        """Go back to the weights, and to the statistics that were gathered there."""
        _restore(self._at_the_weights)
        self._at_the_weights = []

    def _move_uphill(self, model: nn.Module, loss: Tensor) -> None:
        named = model.named_parameters()
        weights = {name: each for name, each in named if each.requires_grad and not name.startswith(_OF_THE_METHOD)}
        gradients = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
        direction = nn.functional.normalize(global_sum(torch.cat([each.flatten() for each in gradients])), dim=0)
        self._at_the_weights = _copies(model, weights.items()) + _statistics(model)
        for weight, step in zip(weights.values(), direction.split([each.numel() for each in gradients]), strict=True):
            weight.detach().add_(step.view(weight.shape), alpha=self.rho)


def _statistics(model: Any) -> _Copies:
    """Copy the buffers, also those of a perturbation that the Trainer was given."""
    modules = {model, *(callback.perturbation for callback in running_perturbations(model.trainer))}
    return [copy for module in modules for copy in _copies(module, module.named_buffers())]


def _copies(module: nn.Module, named: Iterable[tuple[str, Tensor]]) -> _Copies:
    places = ((name.rpartition("."), value) for name, value in named)
    return [(module.get_submodule(path), name, value.detach().clone()) for (path, _, name), value in places]


def _restore(copies: _Copies) -> None:
    """A buffer may have been replaced since, by one that got its size from the first batch."""
    for owner, name, value in copies:
        if getattr(owner, name).shape == value.shape:
            getattr(owner, name).detach().copy_(value)
        else:
            setattr(owner, name, value)
