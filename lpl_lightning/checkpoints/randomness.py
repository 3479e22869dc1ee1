"""Carrying the random state over an interruption, which Lightning does not do."""

import torch
from torch import Tensor

from lpl_lightning.distributed import gather_objects, rank, world_size

RandomStates = list[dict[str, Tensor]]
"""For each process, its generators' states by device type."""


def random_states(device: torch.device) -> RandomStates:
    """Return the state of PyTorch's generators in every process."""
    states = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return gather_objects(states)


def restore_random_states(states: RandomStates, device: torch.device) -> None:
    """Restore this process's generators, unless the number of processes has changed."""
    if len(states) != world_size():
        return
    own = states[rank()]
    torch.set_rng_state(own["cpu"].cpu())
    if device.type != "cpu" and device.type in own:
        torch.get_device_module(device).set_rng_state(own[device.type].cpu(), device)
