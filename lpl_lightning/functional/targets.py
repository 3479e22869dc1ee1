"""The shapes and values that a target may have, and the two values that leave something out."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.utilities.messages import LPLError, listing

IGNORE_INDEX = -100
"""The class index of a row that is left out, as in PyTorch."""

UNKNOWN = -1
"""The value of a multi-label cell that is left out, once that has been declared."""
ONE_LOGIT_ADVICE = "One logit is a multi-label problem with one label: use MultiLabelLPL and BCE, or give two logits."
Task = Literal["single_label", "multi_label"]
Counts = Sequence[int] | Tensor
MIXED_LABELS = 2
"""The labels in a row that mixup or CutMix has made."""

_SUM_TOLERANCE = 0.02  # bfloat16 has 8 bits
_MOST_NUMBERS = 2**28  # a gigabyte of float32


def with_matching_shapes(logits: Tensor, target: Tensor, *, multilabel: bool) -> tuple[Tensor, Tensor]:
    """Turn class indices (B, 1) into (B,), and one label's logits or targets (B,) into (B, 1)."""
    if not multilabel:
        if target.shape[1:] == (1,):
            target = target.squeeze(1)
        return logits, target
    if logits.ndim == 1 and target.shape in (logits.shape, (*logits.shape, 1)):
        logits = logits.unsqueeze(1)
    if target.ndim == 1 and logits.shape[1:] == (1,):
        target = target.unsqueeze(1)
    return logits, target


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python can look at the values without waiting for a device or breaking a compiled graph."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def ignored_rows(target: Tensor) -> Tensor | None:
    """Mark the rows with class index -100, or with a soft target of zeros.

    None says that there are none, which saves the CPU the masking.
    """
    ignored = target == IGNORE_INDEX if target.ndim == 1 else target.sum(1) == 0
    if is_free_to_read(target) and not ignored.any():
        return None
    return ignored


def spread_over(mask: Tensor, values: Tensor) -> Tensor:
    """Give a mask of rows or of cells the shape of ``values``."""
    if mask.ndim < values.ndim:
        mask = mask.unsqueeze(1)
    return mask.expand_as(values)


def counted(target: Tensor, *, soft: bool = False) -> Tensor:
    """Return the number of rows, or of multi-label cells, that a loss averages over, on the target's device."""
    if soft:
        return (target.sum(1) > 0).sum()
    return (target >= 0).sum()


def bad_indices(target: Tensor, num_classes: int) -> Tensor:
    """Mark the int64 class indices that are neither a class nor -100."""
    outside = (target < 0) | (target >= num_classes)
    return outside & (target != IGNORE_INDEX)


def check_indices(target: Tensor, num_classes: int) -> None:
    """Refuse int64 class indices that are out of range. This waits for the device."""
    bad = bad_indices(target, num_classes)
    if bad.any():
        cure = f"Number the classes from 0, and give a row that is to be left out the index {IGNORE_INDEX}."
        found = f"Label {int(target[bad][0])} is outside the classes 0 to {num_classes - 1}."
        raise LPLError(f"{found} {ONE_LOGIT_ADVICE if num_classes == 1 else cure}")


def check_cells(target: Tensor, name: str, *, unknown: bool) -> None:
    """Refuse float multi-label targets outside [0, 1], except declared unknown ones. This waits for the device."""
    good = (target >= 0) & (target <= 1)
    if unknown:
        good |= target == UNKNOWN
    if good.all():
        return
    found = target[~good][0]
    cure = "Use 1 for a label that is present and 0 for one that is absent."
    if found == UNKNOWN or found.isnan():
        cure = (
            "If that means absent, use 0. If it means unknown, give the classifier or callback unknown_targets=True, "
            "or in plain PyTorch call declare_unknown() on the loss and the perturbation."
        )
    raise LPLError(f"{name} needs targets from 0 to 1, but got {found.item():g}. {cure}")


def task_name(task: str) -> str:
    return task.replace("_", "-")


def as_counts(class_counts: Counts) -> Tensor:
    """Validate images per class and return them as int64."""
    counts = whole_numbers("class_counts", class_counts)
    if not counts.any():
        raise LPLError(f"class_counts must have a class with images, but is [{listing(counts.tolist())}].")
    return counts


def whole_numbers(name: str, values: Counts) -> Tensor:
    try:
        counts = torch.as_tensor(values).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise LPLError(f"{name} must be a list of numbers, one per class, not {values!r}.") from error
    if counts.ndim != 1 or (counts < 0).any() or (counts != counts.long()).any():
        raise LPLError(f"{name} must hold one whole number per class, none negative, not {counts.tolist()}.")
    return counts.long().clone()


def standard_target(target: Tensor, task: Task | None, *, unknown: bool = False) -> Tensor:
    """Give class indices the shape (B,) and labels (B, C). With ``unknown``, a NaN label becomes -1."""
    if task == "single_label" and target.shape[1:] == (1,):
        return target.squeeze(1)
    if task == "multi_label" and target.ndim == 1:
        target = target.unsqueeze(1)
    if task == "multi_label" and unknown and target.is_floating_point():
        target = target.masked_fill(target.isnan(), UNKNOWN)
    return target


def one_hot(target: Tensor, num_classes: int, dtype: torch.dtype) -> Tensor:
    """Turn class indices into soft targets. The index -100 gives a row of zeros, and soft targets stay as they are."""
    if target.ndim == 2:
        return target
    classes = torch.arange(num_classes, device=target.device)
    return (target.unsqueeze(1) == classes).to(dtype)


def are_shares(target: Tensor) -> Tensor:
    """Mark the rows that have no negative entry and sum to 1."""
    sums_to_one = (target.sum(1) - 1).abs() <= _SUM_TOLERANCE
    return sums_to_one & (target >= 0).all(1)


def check_shares(target: Tensor, name: str) -> None:
    """Refuse rows that are neither shares nor all zero. This waits for the device."""
    good = are_shares(target) | (target == 0).all(1)
    if good.all():
        return
    row = target[~good][0]
    found = f"has {row.min().item():g}" if (row < 0).any() else f"sums to {row.sum().item():g}"
    raise LPLError(
        f"{name} is a single-label method: soft targets must be at least 0 and sum to 1, but a row {found}. "
        "For multi-label data choose a multi-label method, such as MultiLabelLPL or BCE."
    )


def without_floor(target: Tensor) -> Tensor:
    """Take label smoothing's even floor off each row, and rescale the rest to a sum of 1.

    With two classes a floor cannot be told from a second label, so it stays.

    Example:
        >>> without_floor(torch.tensor([[0.625, 0.25, 0.125]]))
        tensor([[0.8000, 0.2000, 0.0000]])
    """
    target = target.detach()
    if target.shape[1] > MIXED_LABELS:
        target = target - target.amin(1, keepdim=True)
    return target / nonzero_divisor(target.sum(1, keepdim=True))


def own_shares(target: Tensor, logits: Tensor) -> Tensor:
    """Return each row's share (B, C) in each class, from class indices or from soft targets without their floor."""
    return without_floor(target) if target.ndim == 2 else one_hot(target, logits.shape[1], logits.dtype)


def nonzero_divisor(weight: Tensor) -> Tensor:
    """Put 1 in place of 0, so that the weighted mean of nothing is 0."""
    return weight.masked_fill(weight == 0, 1)


def most_labels(target: Tensor) -> int:
    """Return the largest number of labels above the floor in any row, at least 1. This waits for the device."""
    if not len(target):
        return 1
    labels = (without_floor(target) > 0).sum(1)
    return max(1, int(labels.max()))


class Pairs(NamedTuple):
    """A batch with each row written out K times, once for each of its K heaviest labels."""

    classes: Tensor  # (B·K,)
    weights: Tensor  # (B·K, 1), and 0 where a row has fewer labels
    per_row: int

    def repeat(self, rows: Tensor) -> Tensor:
        """Turn (B, N) into (B·K, N)."""
        return torch.stack([rows] * self.per_row, dim=1).flatten(0, 1)

    def mix(self, values: Tensor) -> Tensor:
        """Turn (B·K, N) into each row's weighted sum (B, N)."""
        weighted = values * self.weights
        return weighted.view(len(values) // self.per_row, self.per_row, values.shape[1]).sum(1)


def pairs_of(target: Tensor, per_row: int) -> Pairs:
    """List the ``per_row`` heaviest labels of each row, without the floor."""
    per_row = min(per_row, target.shape[1])
    if per_row > MIXED_LABELS and per_row * target.numel() > _MOST_NUMBERS:
        raise LPLError(
            f"Soft targets of shape {tuple(target.shape)} with {per_row} labels in a row need too much memory. "
            "Keep the largest few shares of each row, and rescale them to a sum of 1."
        )
    weights, classes = without_floor(target).topk(per_row, dim=1)
    return Pairs(classes.flatten(), weights.reshape(-1, 1), per_row)


def as_array(values: Any) -> np.ndarray:
    """Return a tensor on any device, or whatever else NumPy takes, as an array."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    if values.dtype == torch.bfloat16:
        values = values.float()
    return values.numpy()
