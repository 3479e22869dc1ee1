"""Continuing an interrupted fit as if it had not been interrupted."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lpl_lightning.checkpoints.contents import RandomStates, describe_arguments
from lpl_lightning.utilities import compat, files
from lpl_lightning.utilities.distributed import gather_objects, rank, world_size
from lpl_lightning.utilities.messages import LPLError, listing, warn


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
        warn(f"The checkpoint has another {' and '.join(replaced_parts)}; the new one starts afresh.")
    if any(stored.get(name) != own.get(name) for name in ("optimizer", "lr")):
        warn(
            "A resumed run keeps the checkpoint's optimiser settings, not the ones given now. To train with new "
            "ones, start a new run from load_from_checkpoint(path, optimizer=...)."
        )


def continue_randomness(trainer: Trainer, states: RandomStates) -> None:
    """Restore this process's generators, and start the epoch's loader as an uninterrupted run would have."""
    if len(states) == world_size():  # else the number of processes has changed
        own, device = states[rank()], trainer.strategy.root_device
        torch.set_rng_state(own["cpu"].cpu())
        if device.type != "cpu" and device.type in own:
            torch.get_device_module(device).set_rng_state(own[device.type].cpu(), device)
    compat.restart_train_dataloaders(trainer)  # their workers may have begun to fetch before the epoch was known


def check_same_checkpoint(path: files.Location | None) -> None:
    """Stop all processes unless they start from the same file, or all from none. Otherwise they would hang."""
    if world_size() == 1:
        return
    state = "none" if path is None else "a folder"
    if path is not None and files.is_file(path):
        state = files.digest_of(path).hexdigest()[:8]
    states = gather_objects(state)
    if len(set(states)) > 1:
        found = listing(f"process {number} has {each}" for number, each in enumerate(states))
        raise LPLError(
            f"The processes would resume from different checkpoints (by checksum: {found}).\n"
            "Keep the run on a disk that all nodes share, or copy the first node's checkpoint to the others."
        )


class SameCheckpoint(Callback):
    """Runs :func:`check_same_checkpoint` as soon as the processes have met."""

    def __init__(self, path: files.Location | None) -> None:
        self.path = path

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_same_checkpoint(self.path)
