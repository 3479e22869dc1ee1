"""The few collectives that make a step see the global batch. Each is a no-op in a single process."""

from collections.abc import Callable
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from lpl_lightning.utilities.messages import LPLError

_T = TypeVar("_T")
_ALONE = ContextVar("alone", default=False)


def world_size() -> int:
    if not (dist.is_available() and dist.is_initialized()):
        return 1
    if not torch.compiler.is_compiling() and _ALONE.get():
        return 1
    return dist.get_world_size()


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
    """Gather float32 or float64 ``rows`` (B, N) and their targets in two collectives. B may differ by process.

    The targets are class indices (B,) or soft (B, C). If any process has soft ones, all come back soft.

    Returns:
        All rows without gradient, all targets, and the place of this process's own.
    """
    rows = rows.detach()
    if world_size() == 1:
        return rows, target, slice(None)
    sizes = target.new_zeros(2, world_size(), dtype=torch.long)
    sizes[0, rank()] = len(target)
    if target.ndim == 2:
        sizes[1, rank()] = target.shape[1]
    lengths, soft_widths = global_sum(sizes).tolist()
    soft_width = max(soft_widths)
    if target.ndim == 1:
        target = target[:, None] == torch.arange(soft_width, device=target.device) if soft_width else target[:, None]
    width = rows.shape[1]
    packed = rows.new_zeros(max(lengths), width + target.shape[1])
    packed[: len(target), :width] = rows
    packed[: len(target), width:] = target.detach()
    pieces = [torch.empty_like(packed) for _ in lengths]
    dist.all_gather(pieces, packed)
    joined = torch.cat([piece[:length] for piece, length in zip(pieces, lengths, strict=True)])
    start = sum(lengths[: rank()])
    all_targets = joined[:, width:] if soft_width else joined[:, width].long()
    return joined[:, :width], all_targets, slice(start, start + len(target))


def gather_objects(value: _T) -> list[_T]:
    """Return every process's ``value``, by rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def run_on_first(work: Callable[[], _T]) -> _T:
    """Have the first process do ``work`` as if it were the only one, and give every process the result."""
    if world_size() == 1:
        return work()
    patient: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365))  # the usual wait is 30 minutes
    outcome: list[Any] = [None]
    if rank() == 0:
        token = _ALONE.set(True)
        try:
            outcome = [work()]
        except LPLError as error:  # the others must not be left waiting
            outcome = [error]
        finally:
            _ALONE.reset(token)
    dist.broadcast_object_list(outcome, group=patient)
    dist.destroy_process_group(patient)
    if isinstance(outcome[0], LPLError):
        raise outcome[0]
    return outcome[0]
