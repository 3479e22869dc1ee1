"""Continuing an interrupted fit as if it had not been interrupted."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn

from lpl_lightning import _compat
from lpl_lightning.checkpoints.randomness import RandomStates, restore_random_states
from lpl_lightning.checkpoints.saving import describe_arguments
from lpl_lightning.errors import LPLError


def is_resuming(trainer: Trainer | None) -> bool:
    """Whether the checkpoint being loaded continues a fit, and is not the learning-rate finder's own."""
    if trainer is None or trainer.state.fn != "fit" or not trainer.ckpt_path:
        return False
    return ".lr_find" not in str(trainer.ckpt_path)


def check_same_kind_of_run(model: Any, header: dict[str, Any]) -> None:
    """Refuse to continue a run with adapters as one without, or the reverse."""
    had_adapters = bool(header["model"]["init_args"].get("adapters") or header["missing"].get("adapters"))
    if had_adapters == (model.adapters is not None):
        return
    raise LPLError(
        f"The checkpoint's run had {'' if had_adapters else 'no '}adapters, so this one cannot continue it.\n"
        "Leave out --ckpt_path to start anew: features that are in the cache are not computed again."
    )


def compare_settings(model: Any, header: dict[str, Any], replaced_parts: list[str]) -> None:
    """Say what becomes of the settings in which ``model`` differs from the run that it resumes."""
    stored = header["model"]["init_args"]
    own, _ = describe_arguments(model)
    stored_decay = stored.get("decay_norms_and_biases", True)
    if stored_decay != own.get("decay_norms_and_biases", True):
        raise LPLError(
            f"The checkpoint's optimiser has the groups of decay_norms_and_biases={stored_decay}. Resume with that, "
            "or start a new run from load_from_checkpoint(path, decay_norms_and_biases=...)."
        )
    if replaced_parts:
        rank_zero_warn(f"The checkpoint has another {' and '.join(replaced_parts)}; the new one starts afresh.")
    if any(stored.get(name) != own.get(name) for name in ("optimizer", "lr")):
        rank_zero_warn(
            "A resumed run keeps the checkpoint's optimiser settings, not the ones given now. To train with new "
            "ones, start a new run from load_from_checkpoint(path, optimizer=...)."
        )


def continue_randomness(trainer: Trainer, states: RandomStates) -> None:
    """Restore this process's generators, and start the epoch's loader as an uninterrupted run would have."""
    restore_random_states(states, trainer.strategy.root_device)
    _compat.restart_train_dataloaders(trainer)  # their workers may have begun to fetch before the epoch was known
