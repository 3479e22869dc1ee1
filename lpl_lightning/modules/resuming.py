"""Carrying the random state over an interruption, which Lightning does not do."""

from typing import Any

import torch
from lightning.fabric.utilities.data import _set_sampler_epoch
from lightning.pytorch import Trainer
from torch import Tensor

from lpl_lightning.distributed import gather_objects, rank, world_size


def random_states(device: torch.device) -> list[dict[str, Tensor]]:
    """Return the state of PyTorch's generators in every process."""
    states = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return gather_objects(states)


def continue_randomness(trainer: Trainer, states: list[dict[str, Any]]) -> None:
    """Restore this process's generators, and start the epoch's loader as an uninterrupted run would have."""
    device, loop = trainer.strategy.root_device, trainer.fit_loop
    if len(states) == world_size():
        torch.set_rng_state(states[rank()]["cpu"].cpu())
        if device.type != "cpu" and device.type in states[rank()]:
            torch.get_device_module(device).set_rng_state(states[rank()][device.type].cpu(), device)
    loaders = loop._combined_loader.flattened if loop._combined_loader else []
    if loop._data_fetcher and not any(hasattr(loader, "load_state_dict") for loader in loaders):
        for loader in loaders:  # their workers may have begun to fetch before the epoch was known
            _set_sampler_epoch(loader, loop.epoch_progress.current.processed)  # type: ignore[attr-defined]
        iter(loop._data_fetcher)
