"""Whatever a subclass overrides, each argument of the constructor takes effect or is an error."""

from collections.abc import Callable
from functools import wraps
from inspect import unwrap
from typing import Any, TypeVar

from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.utils.hooks import RemovableHandle

from lpl_lightning.utilities.messages import LPLError, warn

_Hook = TypeVar("_Hook", bound=Callable[..., Any])
_STEP_METHODS = ("training_step", "compute_loss", "loss_from_logits", "forward", "forward_with_features")
_WHAT_APPLIES = {
    "mixing": "compute_loss()",
    "second_stage": "compute_loss() or loss_from_logits()",
    "loss": "compute_loss(), loss_from_logits() or self.loss",
    "head": "super().forward() or self.head",
    "adapters": "super().forward() or self.network",
}


def always_runs(hook: _Hook) -> _Hook:
    """Mark one of our hooks. If a subclass's override does not call it, it runs after that override."""

    @wraps(hook)
    def noting_the_call(model: Any, *args: Any, **kwargs: Any) -> Any:
        model._used.add(hook.__name__)
        return hook(model, *args, **kwargs)

    vars(noting_the_call)["our_hook"] = hook
    return noting_the_call  # type: ignore[return-value]


def complete_overrides(subclass: type) -> None:
    """Give each override of a hook that :func:`always_runs` the call of ``super()`` that it may lack."""
    members = (member for base in subclass.__mro__ for member in vars(base).values())
    for hook in {member.our_hook for member in members if hasattr(member, "our_hook")}:
        override = getattr(subclass, hook.__name__)
        if not hasattr(override, "our_hook"):
            setattr(subclass, hook.__name__, _followed_by(hook, override))


def _followed_by(hook: Callable[..., Any], override: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(override)
    def completed(model: Any, *args: Any, **kwargs: Any) -> Any:
        model._used.discard(hook.__name__)
        result = override(model, *args, **kwargs)
        if hook.__name__ not in model._used:
            always_runs(hook)(model, *args, **kwargs)
        return result

    vars(completed)["our_hook"] = hook
    return completed


def overrides(model: object, *methods: str) -> bool:
    """Whether any of these methods is the user's own."""
    modules = (getattr(unwrap(getattr(model, name)), "__module__", None) for name in methods)
    return not all(str(module).startswith("lpl_lightning.") for module in modules)


class WatchedArgument:
    """An attribute that notes when it is read. A subclass that reads an argument is taken to apply it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type) -> Any:
        if model is None:
            return self
        model._used.add(self.name)
        return vars(model)[self.name]

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)[self.name] = value


def note_calls(model: Any, name: str) -> list[RemovableHandle]:
    """Note the argument ``name`` as used once any layer of it runs."""
    part = getattr(model, name)
    return [layer.register_forward_hook(lambda *_: model._used.add(name)) for layer in part.modules()]


class ArgumentCheck(Callback):
    """Finds the arguments that a subclass's own optimiser or training step leaves without effect.

    A step may use an argument only in some epochs. So the first step gives a warning, and the last one the error.
    """

    def __init__(self) -> None:
        self._awaited: set[str] = set()
        self._hooks: list[RemovableHandle] = []
        self._has_warned = False

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        pl_module._used.clear()

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not overrides(pl_module, "configure_optimizers", "parameter_groups"):
            return
        ignored = (pl_module._given & {"optimizer", "scheduler", "lr", "decay_norms_and_biases"}) - pl_module._used
        if any(optimizer.defaults.get("lr") == pl_module.lr for optimizer in trainer.optimizers):
            ignored.discard("lr")
        if ignored:
            names = " and ".join(f"{name}=" for name in sorted(ignored))
            raise LPLError(
                f"{type(pl_module).__name__}.configure_optimizers ignores {names}.\nCall super(), and "
                "override parameter_groups() to choose what is optimised. Or leave the argument out (as a flag: null)."
            )
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        optimised = {parameter for group in groups for parameter in group["params"]}
        for name, part in pl_module.named_children():
            learnable = {parameter for parameter in part.parameters() if parameter.requires_grad}
            if name in ("perturbation", "loss", "adapters") and learnable and learnable.isdisjoint(optimised):
                raise LPLError(f"{name}= has parameters that no optimiser has. Give it self.{name}.parameters().")

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        stage = pl_module.second_stage
        if not overrides(pl_module, *_STEP_METHODS) or (stage is not None and stage.is_on(trainer)):
            return
        self._awaited = pl_module._given & _WHAT_APPLIES.keys()
        for name in self._awaited & dict(pl_module.named_children()).keys():
            self._hooks += note_calls(pl_module, name)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        pl_module._used -= self._awaited

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        self._awaited -= pl_module._used
        if not self._awaited:
            self.teardown(trainer, pl_module, "fit")
        elif not self._has_warned and (outputs or not pl_module.automatic_optimization):
            self._has_warned = True
            warn(f"{self._unused(pl_module)} If no later step does, the fit ends in an error.")

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._awaited and self._has_warned:
            raise LPLError(f"{self._unused(pl_module)}\nChange the step, or leave the argument out.")

    def teardown(self, trainer: Trainer, pl_module: Any, stage: object) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    on_exception = teardown  # type: ignore[assignment]

    def _unused(self, model: nn.Module) -> str:
        step = f"the training step of {type(model).__name__}"
        return " ".join(
            f"{name}= has had no effect: {step} did not call {_WHAT_APPLIES[name]}." for name in sorted(self._awaited)
        )
