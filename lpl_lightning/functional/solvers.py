"""The inner problem of LPL: one bounded shift of the logits per class."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.functional.targets import ignored_rows, most_labels, nonzero_divisor, pairs_of
from lpl_lightning.utilities.messages import LPLError, check_choice, check_range

Solver = Literal["sphere", "unit_steps", "paper"]


def class_perturbation(
    logits: Tensor,
    target: Tensor,
    bounds: Tensor,
    *,
    solver: Solver = "sphere",
    step_size: float = 0.1,
    labels_per_row: int | None = None,
) -> Tensor:
    """Find, for each class in the batch, the shift of its logits that most changes its mean cross-entropy.

    Class c's shift δ has ``‖δ‖₂ ≤ |bounds[c]|`` and follows ``g(δ) = mean_j softmax(u_j + δ) - e_c``, the mean being
    over the class's rows. A zero bound or a zero gradient gives δ = 0. Time and memory are O(B·C).

    With soft targets t, row j has the weight ``t_jc`` in class c's mean, and gets the shift ``Σ_c t_jc·δ_c``. Label
    smoothing's floor is taken off first. With K labels in a row, time and memory are O(B·K·C).

    Args:
        logits: Shape (B, C).
        target: Class indices, shape (B,). A row with index -100 counts for no class and gets no shift. Or soft
            targets, shape (B, C).
        bounds: Shape (C,); the paper's ε, with a sign. Positive raises the class's loss, negative lowers it.
        solver: ``"sphere"`` takes two steps on the sphere of radius ε, with static shapes and no host
            synchronisation. ``"unit_steps"`` takes ⌊ε/α⌋ steps of length α. ``"paper"`` is Algorithm 1 as printed,
            ⌊ε/α⌋ steps of α·g, which can leave the ball by a factor of up to √2.
        step_size: The paper's α. ``"sphere"`` has no use for it.
        labels_per_row: How many of a soft target's heaviest labels count: 2 for mixup and CutMix. None takes them all,
            and waits for the device to count them.

    Returns:
        Each row's shift, shape (B, C), without gradient: float64 for float64 logits, otherwise float32.

    Example:
        >>> class_perturbation(torch.zeros(2, 2), torch.tensor([0, 1]), torch.tensor([-1.0, 2.0]))
        tensor([[ 0.7071, -0.7071],
                [ 1.4142, -1.4142]])
    """
    if logits.ndim != 2 or target.shape not in (logits.shape[:1], logits.shape) or bounds.shape != logits.shape[1:]:
        raise LPLError(
            "logits, target and bounds must have the shapes (B, C), (B,) or (B, C), and (C,), "
            f"not {tuple(logits.shape)}, {tuple(target.shape)} and {tuple(bounds.shape)}."
        )
    if target.ndim == 1 and target.is_floating_point():
        raise LPLError(f"target must hold integer class indices, not {target.dtype}.")
    check_choice("solver", solver, "sphere", "unit_steps", "paper")
    logits = at_least_float32(logits.detach())
    if target.ndim == 1:
        return _solve(logits, _group(target.long(), logits.shape[1]), bounds, solver, step_size)
    target = target.to(logits.dtype)
    if labels_per_row is None:
        labels_per_row = most_labels(target)
    check_range("labels_per_row", labels_per_row, 1)
    pairs = pairs_of(target, labels_per_row)
    classes, slot = class_slots(pairs.classes, logits.shape[1])
    groups = _Groups(slot, pairs.classes.unsqueeze(1), classes.unsqueeze(1), pairs.weights == 0, pairs.weights)
    return pairs.mix(_solve(pairs.repeat(logits), groups, bounds, solver, step_size))


def _solve(logits: Tensor, groups: "_Groups", bounds: Tensor, solver: Solver, step_size: float) -> Tensor:
    radius = bounds.detach().to(logits).unsqueeze(1).gather(0, groups.label)
    if solver == "sphere":
        delta = _sphere(logits, groups, radius)
    else:
        check_range("step_size", step_size, open_low=True)
        delta = _stepwise(logits, groups, radius, step_size, unit=solver == "unit_steps")
    return _zero_ignored(delta, groups)


class _Groups(NamedTuple):
    """The batch's rows, grouped by class into G = min(B, C) slots, some of which stay empty."""

    slot: Tensor  # (B,) each row's slot
    target: Tensor  # (B, 1) each row's class
    label: Tensor  # (G, 1) each slot's class
    ignored: Tensor | None  # (B, 1) rows that sit in a slot but add nothing to it
    weight: Tensor | None = None  # (B, 1) each row's weight in its slot, if not 1


def _group(target: Tensor, num_classes: int) -> _Groups:
    ignored = ignored_rows(target)
    if ignored is not None:
        target = target.masked_fill(ignored, 0)
        ignored = ignored.unsqueeze(1)
    classes, slot = class_slots(target, num_classes)
    return _Groups(slot, target.unsqueeze(1), classes.unsqueeze(1), ignored)


def _zero_ignored(rows: Tensor, groups: _Groups) -> Tensor:
    if groups.ignored is None:
        return rows
    return rows.masked_fill_(groups.ignored, 0.0)


def _sum_by_slot(rows: Tensor, groups: _Groups) -> Tensor:
    """Sum (B, N) to (G, N). It overwrites the rows."""
    if groups.weight is not None:
        rows.mul_(groups.weight)
    sums = rows.new_zeros(groups.label.shape[0], rows.shape[1])
    return sums.index_add_(0, groups.slot, _zero_ignored(rows, groups))


def _summed_gradient(logits: Tensor, groups: _Groups) -> tuple[Tensor, Tensor]:
    """Return each slot's summed gradient (G, C) and the size of its own-class entry (G, 1)."""
    others = logits.softmax(1).scatter_(1, groups.target, 0.0)
    gradient = _sum_by_slot(others, groups)
    mass = gradient.sum(1, keepdim=True)
    # p - 1 would cancel to zero for a confident sample. Minus the sum of the others does not.
    return gradient.scatter_(1, groups.label, -mass), mass


def _direction(logits: Tensor, groups: _Groups) -> Tensor:
    """Return the gradient scaled to an own-class entry of -1, so that its squares cannot underflow."""
    gradient, mass = _summed_gradient(logits, groups)
    return gradient.div_(mass.clamp_min_(torch.finfo(mass.dtype).tiny))


def _length(direction: Tensor) -> Tensor:
    """A direction is zero or at least 1 long, so the clamp only keeps 0/0 away."""
    return torch.linalg.vector_norm(direction, dim=1, keepdim=True).clamp_min_(1.0)


def _sphere(logits: Tensor, groups: _Groups, radius: Tensor) -> Tensor:
    first = _direction(logits, groups)
    first_length = _length(first)
    shifted = first.index_select(0, groups.slot)
    scale = (radius / first_length).index_select(0, groups.slot)
    if torch.compiler.is_compiling():
        shifted = torch.addcmul(logits, shifted, scale)
    else:
        torch.addcmul(logits, shifted, scale, out=shifted)
    second = _direction(shifted, groups)
    # Minimising overshoots, so there the two unit directions are averaged.
    first_weight = _length(second).div_(first_length).mul_(radius < 0)
    second.addcmul_(first, first_weight)
    second.mul_(radius / _length(second))
    return second.index_select(0, groups.slot)


def _stepwise(logits: Tensor, groups: _Groups, radius: Tensor, step_size: float, *, unit: bool) -> Tensor:
    sizes = _sum_by_slot(logits.new_ones(len(logits), 1), groups)
    steps = (radius.abs() / step_size * (1 + 1e-6)).floor() * (sizes > 0)  # the slack makes ⌊0.3/0.1⌋ 3
    delta = logits.new_zeros(len(radius), logits.shape[1])
    if not len(logits):
        return delta
    for step in range(int(steps.max())):
        shifted = logits + delta[groups.slot]
        if unit:
            move = _direction(shifted, groups)
            move /= _length(move)
        else:
            gradient, _ = _summed_gradient(shifted, groups)
            move = gradient / nonzero_divisor(sizes)
        delta.addcmul_(move, radius.sign() * (step < steps), value=step_size)
    return delta[groups.slot]


def class_slots(target: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    """Put the rows of each class into one of G = min(B, C) slots. Some stay empty, and may repeat another's class.

    Returns:
        Each slot's class (G,), and each row's slot (B,).
    """
    if num_classes <= target.shape[0]:
        return torch.arange(num_classes, device=target.device), target
    # A class's slot is the number of one of its rows. Which of them wins the scatter does not change the result.
    rows = torch.arange(target.shape[0], dtype=torch.int32, device=target.device)
    slot_of_class = rows.new_zeros(num_classes).scatter_(0, target, rows)
    return target, slot_of_class.index_select(0, target).long()
