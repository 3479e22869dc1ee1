"""Input checks of the metrics."""

from torch import Tensor

from lpl_lightning.errors import LPLError


def check_scores(logits: Tensor, num_classes: int | None = None) -> None:
    if logits.ndim != 2 or num_classes not in (None, logits.shape[1]):
        raise LPLError(f"Expected logits of shape (batch, {num_classes or 'classes'}), not {tuple(logits.shape)}.")
    if logits.isnan().any():
        raise LPLError("The logits hold NaN, which cannot be ranked. Check the inputs, or lower the learning rate.")


def check_indices(target: Tensor, logits: Tensor) -> None:
    if target.shape != logits.shape[:1] or target.is_floating_point():
        raise LPLError(
            f"Expected integer class indices of shape ({len(logits)},), not {target.dtype} {tuple(target.shape)}."
        )
    outside = target[(target < 0) | (target >= logits.shape[1])]
    if len(outside):
        raise LPLError(f"Label {int(outside[0])} is outside the classes 0 to {logits.shape[1] - 1}.")
