"""The few collectives that make a step see the global batch. Each is a no-op in a single process."""

from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_T = TypeVar("_T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def global_sum(values: Tensor) -> Tensor:
    """Sum over the processes, without gradient."""
    if world_size() == 1:
        return values.detach()
    total = values.detach().clone()
    dist.all_reduce(total)
    return total


def global_batch(rows: Tensor, target: Tensor) -> tuple[Tensor, Tensor, slice]:
    """Gather float32 or float64 ``rows`` (B, N) and class indices (B,) in two collectives. B may differ by process.

    Returns:
        All rows without gradient, all class indices, and the place of this process's own.
    """
    rows = rows.detach()
    if world_size() == 1:
        return rows, target, slice(None)
    sizes = target.new_zeros(world_size())
    sizes[rank()] = len(target)
    lengths = global_sum(sizes).tolist()
    packed = rows.new_zeros(max(lengths), rows.shape[1] + 1)
    packed[: len(target), :-1] = rows
    packed[: len(target), -1] = target
    pieces = [torch.empty_like(packed) for _ in lengths]
    dist.all_gather(pieces, packed)
    joined = torch.cat([piece[:length] for piece, length in zip(pieces, lengths, strict=True)])
    start = sum(lengths[: rank()])
    return joined[:, :-1], joined[:, -1].long(), slice(start, start + len(target))


def gather_objects(value: _T) -> list[_T]:
    """Return every process's ``value``, by rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values
