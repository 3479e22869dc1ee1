"""What perturbations and losses share: class counts that may arrive late, and the progress of training."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lpl_lightning.errors import LPLError, check_range, listing
from lpl_lightning.parts import Part

Task = Literal["single_label", "multi_label"]
Counts = Sequence[int] | Tensor


def task_name(task: str) -> str:
    return task.replace("_", "-")


def as_counts(class_counts: Counts) -> Tensor:
    """Validate images per class and return them as int64."""
    try:
        counts = torch.as_tensor(class_counts).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise LPLError(f"class_counts must be a list of numbers, one per class, not {class_counts!r}.") from error
    if counts.ndim != 1 or not counts.any() or (counts < 0).any() or (counts != counts.long()).any():
        raise LPLError(
            f"class_counts must hold one whole number per class, none negative and not all zero, not {counts.tolist()}."
        )
    return counts.long().clone()


def warn_of_degenerate_classes(counts: Tensor, num_samples: int | None, names: Sequence[str] | None = None) -> None:
    """Give one warning for all classes that no training image has, or that every one has."""
    findings = []
    for what, mask in (("No", counts == 0), ("Every", counts == (num_samples or -1))):
        if classes := [repr(names[index]) if names else index for index in mask.nonzero().flatten().tolist()]:
            findings.append(f"{what} training image has class {listing(classes)}.")
    if findings:
        warnings.warn(" ".join(findings) + " The loss stays finite, but such a class cannot be learnt.", stacklevel=3)


class ClassAware(Part, nn.Module):
    """A module that depends on the training set's class counts.

    The counts come from the constructor, from :meth:`bind` (which a Trainer calls) or from a loaded state dict.

    Attributes:
        task: The only task that the module suits, or None for both.
        needs_counts: False if it works without counts.
        progress: The finished share of training. It is 1 until :meth:`set_progress` is called.
    """

    task: Task | None = None
    needs_counts: bool = True
    class_counts: Tensor
    num_samples: Tensor

    def __init__(self, class_counts: Counts | None = None, *, num_samples: int | None = None) -> None:
        super().__init__()
        self.progress = 1.0
        self.counts_given = class_counts is not None
        self._constants: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}
        self.register_buffer("class_counts", torch.zeros(0, dtype=torch.long))
        self.register_buffer("num_samples", torch.tensor(num_samples or 0))
        if class_counts is not None:
            self._store_counts(as_counts(class_counts), num_samples)
            warn_of_degenerate_classes(self.class_counts, num_samples)

    @property
    def is_bound(self) -> bool:
        """Whether the module has all the class statistics that it needs."""
        return not self.needs_counts or self.class_counts.numel() > 0

    def bind(self, class_counts: Counts, num_samples: int | None = None) -> None:
        """Take the training set's statistics. Those given to the constructor win."""
        counts = as_counts(class_counts)
        if self.counts_given:
            self.check_num_classes(len(counts))
            counts, num_samples = self.class_counts, int(self.num_samples) or num_samples
        self._store_counts(counts, num_samples)

    def set_progress(self, progress: float) -> None:
        """Tell ramps and deferred weights the finished share of training: ``epoch / epochs``. A Trainer does this."""
        check_range("progress", progress, 0, 1)
        self.progress = progress

    def counts(self, like: Tensor) -> Tensor:
        """Images per class, in the dtype and on the device of ``like``. An empty class counts as the rarest one."""

        def compute() -> Tensor:
            counts = self.class_counts.to(like)
            return counts.clamp_min(counts.masked_fill(counts == 0, torch.inf).min())

        return self.constant("counts", like, compute)

    def constant(self, name: str, like: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """Compute a function of the counts once per dtype and device."""
        if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
            return compute()
        key = (name, like.dtype, like.device)
        if key not in self._constants:
            self._constants[key] = compute()
        return self._constants[key]

    def check_task(self, task: Task) -> None:
        if self.task not in (None, task):
            examples = "MultiLabelLPL or RebalancedBCE" if task == "multi_label" else "LPL or CrossEntropy"
            raise LPLError(
                f"{type(self).__name__} is a {task_name(str(self.task))} method, but the data is {task_name(task)}. "
                f"Choose a {task_name(task)} method, such as {examples}."
            )

    def check_num_classes(self, num_classes: int) -> None:
        if self.class_counts.numel() not in (0, num_classes):
            raise LPLError(
                f"{type(self).__name__} has counts for {len(self.class_counts)} classes, not for {num_classes}."
            )

    def checked(self, logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Validate a batch by shape and dtype. Return at least float32 logits, and int64 indices or float labels."""
        name = type(self).__name__
        if not self.is_bound:
            raise LPLError(f"{name} has no class statistics. Pass class_counts=, or use it under a Trainer.")
        if logits.ndim != 2 or not logits.is_floating_point():
            raise LPLError(f"{name} needs float logits of shape (batch, classes), not {tuple(logits.shape)}.")
        self.check_num_classes(logits.shape[1])
        if logits.dtype not in (torch.float32, torch.float64):
            logits = logits.float()
        if self.task != "multi_label" and target.shape == logits.shape[:1] and not target.is_floating_point():
            return logits, target.long()
        if self.task != "single_label" and target.shape == logits.shape:
            return logits, target.to(logits.dtype)
        wanted = {
            "single_label": f"is a single-label method: it needs integer class indices of shape ({len(logits)},). "
            "Soft targets (mixup, one-hot) and multi-label targets do not suit it",
            "multi_label": f"is a multi-label method: it needs 0/1 targets of shape {tuple(logits.shape)}",
            None: f"needs class indices of shape ({len(logits)},) or 0/1 targets of shape {tuple(logits.shape)}",
        }[self.task]
        raise LPLError(f"{name} {wanted}. It got {target.dtype} of shape {tuple(target.shape)}.")

    def _store_counts(self, counts: Tensor, num_samples: int | None) -> None:
        if num_samples and num_samples < counts.max():
            raise LPLError(f"num_samples is {num_samples}, but one class alone has {int(counts.max())} images.")
        self.class_counts = counts.to(self.class_counts.device)
        self.num_samples = self.num_samples.new_tensor(num_samples or 0)
        self._constants = {}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        counts = state_dict.get(prefix + "class_counts")
        if counts is not None and counts.numel():
            self.bind(counts, int(state_dict[prefix + "num_samples"]))
        for name, buffer in self.named_buffers(recurse=False):  # running statistics are sized on first use
            stored = state_dict.get(prefix + name)
            if stored is not None and buffer.shape != stored.shape and 0 in (buffer.numel(), stored.numel()):
                setattr(self, name, torch.zeros_like(stored, device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._constants = {}
