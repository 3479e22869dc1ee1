"""What perturbations and losses share: class counts that may arrive late, and the progress of training."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lpl_lightning.functional import targets
from lpl_lightning.functional.precision import at_least_float32
from lpl_lightning.functional.targets import (
    MIXED_LABELS,
    ONE_LOGIT_ADVICE,
    UNKNOWN,
    Counts,
    Task,
    as_counts,
    check_cells,
    check_indices,
    check_shares,
    ignored_rows,
    most_labels,
    task_name,
    whole_numbers,
    with_matching_shapes,
)
from lpl_lightning.utilities.messages import LPLError, check_range, listing, warn
from lpl_lightning.utilities.parts import Part

_CHECKED_STEPS = 10  # on an accelerator, where each check of the targets' values waits for the device


def warn_of_degenerate_classes(counts: Tensor, num_samples: int | None, names: Sequence[str] | None = None) -> None:
    """Give one warning for all classes that no training image has, or that every one has."""
    findings = []
    for what, count in (("No", 0), ("Every", num_samples or -1)):
        classes = (counts == count).nonzero().flatten().tolist()
        if names:
            classes = [repr(names[index]) for index in classes]
        if classes:
            findings.append(f"{what} training image has class {listing(classes)}.")
    if findings:
        warn(" ".join(findings) + " The loss stays finite, but such a class cannot be learnt.")


class ClassAware(Part, nn.Module):
    """A module that depends on the training set's class counts.

    The counts come from the constructor, from :meth:`bind` (which a Trainer calls) or from a loaded state dict. A
    single-label method whose effect on the learnt prior has a formula states it in a static method, ``prior_factor``,
    as :class:`~lpl_lightning.perturbations.LogitAdjustment` does. A subclass has to state it again.

    Attributes:
        task: The only task that the module suits, or None for both.
        needs_counts: False if it works without counts.
        needs_num_samples: True if it also needs the number of training images.
        takes_ignored: Rows with class index -100 and unknown cells normally reach a subclass as class 0 or as
            negatives, and its result for them is dropped. One that keeps statistics over the batch sets this, and
            gets the -100 and -1 themselves.
        takes_soft_targets: A single-label method sets this to get soft targets (B, C) as well as class indices. A row
            of zeros is one that is left out. A subclass that rewrites ``perturb`` or ``terms`` has to set it again.
        progress: The finished share of training. It is 1 until :meth:`set_progress` is called.
    """

    task: Task | None = None
    needs_counts: bool = True
    needs_num_samples: bool = False
    takes_ignored: bool = False
    takes_soft_targets: bool = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        if "takes_soft_targets" not in own and ("perturb" in own or "terms" in own):
            cls.takes_soft_targets = False

    def __init__(self, class_counts: Counts | None = None, *, num_samples: int | None = None) -> None:
        super().__init__()
        self.progress = 1.0
        self.counts_given = class_counts is not None
        self.allows_unknown = False
        self._knows_num_samples = bool(num_samples)
        self._steps_to_check = _CHECKED_STEPS
        self._soft_steps_to_count = _CHECKED_STEPS
        self._most_labels = MIXED_LABELS
        self._constants: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}
        self.class_counts: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.long))
        self.num_samples: Tensor = nn.Buffer(torch.tensor(num_samples or 0))
        self.unknown_counts: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.long), persistent=False)
        if class_counts is not None:
            self._store_counts(as_counts(class_counts), num_samples)
            warn_of_degenerate_classes(self.class_counts, num_samples)

    @property
    def is_bound(self) -> bool:
        """Whether the module has all the class statistics that it needs."""
        if self.needs_num_samples and not self._knows_num_samples:
            return False
        return not self.needs_counts or self.class_counts.numel() > 0

    def bind(self, class_counts: Counts, num_samples: int | None = None) -> None:
        """Take the training set's statistics. Those given to the constructor win."""
        counts = as_counts(class_counts)
        if self.counts_given:
            self.check_num_classes(len(counts))
            counts = self.class_counts
            num_samples = int(self.num_samples) or num_samples
        self._store_counts(counts, num_samples)

    def declare_unknown(self, unknown_counts: Counts | None = None) -> None:
        """Say that -1 (or NaN) in a multi-label target means unknown. Such cells are then left out.

        A Trainer does this where its data has unknown cells. The declaration is not part of the state dict.

        Args:
            unknown_counts: Training images per label in which it is unknown. Methods that count a label's negatives
                take these off.
        """
        counts = whole_numbers("unknown_counts", [] if unknown_counts is None else unknown_counts)
        self.allows_unknown = True
        self.unknown_counts = counts.to(self.class_counts.device)
        self._constants = {}

    def size_for(self, num_features: int | None, num_classes: int, like: Tensor) -> None:
        """Allocate, on the device of ``like``, the state that would otherwise get its size from the first batch.

        ``num_features`` is the width of the last layer's input, if known. State that has the right size is kept.
        """

    def set_progress(self, progress: float) -> None:
        """Tell ramps and deferred weights the finished share of training: ``epoch / epochs``. A Trainer does this."""
        check_range("progress", progress, 0, 1)
        self.progress = progress

    def counts(self, like: Tensor) -> Tensor:
        """Images per class, in the dtype and on the device of ``like``. An empty class counts as the rarest one."""

        def compute() -> Tensor:
            counts = self.class_counts.to(like)
            rarest = counts.masked_fill(counts == 0, torch.inf).min()
            return counts.clamp_min(rarest)

        return self.constant("counts", like, compute)

    def negative_counts(self, like: Tensor) -> Tensor:
        """Images per label that are known not to have it, at least 1. It needs the number of training images."""

        def compute() -> Tensor:
            negatives = self.num_samples.to(like) - self.counts(like)
            if self.unknown_counts.numel():
                negatives = negatives - self.unknown_counts.to(like)
            return negatives.clamp_min(1)

        return self.constant("negative counts", like, compute)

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

    def check_takes_soft_targets(self) -> None:
        if not self.takes_soft_targets:
            raise LPLError(
                f"{type(self).__name__} is a single-label method for class indices, not for soft targets (batch, "
                "classes) such as mixup's. If its code handles those, set takes_soft_targets = True in its class."
            )

    def is_soft(self, target: Tensor) -> bool:
        """Whether a checked target holds soft single-label targets."""
        return self.task == "single_label" and target.ndim == 2

    def labels_per_row(self, target: Tensor) -> int:
        """Return how many labels of each soft target to work on.

        The CPU counts them in every step. Other devices keep the most that their first steps had, and at least two.
        """
        if targets.is_free_to_read(target):
            return most_labels(target)
        if not torch.compiler.is_compiling() and not target.is_meta and self._soft_steps_to_count:
            self._soft_steps_to_count -= 1
            self._most_labels = max(self._most_labels, most_labels(target))
        return self._most_labels

    def check_num_classes(self, num_classes: int) -> None:
        name = type(self).__name__
        if self.unknown_counts.numel() not in (0, num_classes):
            raise LPLError(f"{name} has unknown_counts for {len(self.unknown_counts)} labels, not for {num_classes}.")
        if self.class_counts.numel() in (0, num_classes):
            return
        message = f"{name} has counts for {len(self.class_counts)} classes, not for {num_classes}."
        if num_classes == 1 and self.task == "single_label":
            message += f" {ONE_LOGIT_ADVICE}"
        elif num_classes == 1:
            message += " With one logit, give the number of positives alone: class_counts=[positives]."
        raise LPLError(message)

    def checked(self, logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Validate a batch. Return logits (B, C) of at least float32, and int64 indices (B,) or float targets (B, C).

        The targets' values are checked in every step on the CPU, and in the first few on other devices.
        """
        self._check_bound()
        multilabel = self._is_multilabel(logits, target)
        logits, target = with_matching_shapes(logits, target, multilabel=multilabel)
        self._check_logits(logits)
        self._check_target_shape(logits, target, multilabel)
        logits = at_least_float32(logits)
        if self.is_soft(target):
            self.check_takes_soft_targets()
            target = target.to(logits.dtype)
            if self._may_read(target):
                check_shares(target, type(self).__name__)
            return logits, target
        if not multilabel:
            target = target.long()
            if self._may_read(target):
                check_indices(target, logits.shape[1])
            return logits, target
        target = target.to(logits.dtype)
        if self.allows_unknown:
            target = target.masked_fill(target.isnan(), UNKNOWN)
        if self._may_read(target):
            check_cells(target, type(self).__name__, unknown=self.allows_unknown)
        return logits, target

    def ignored(self, target: Tensor) -> Tensor | None:
        """Mark the rows or cells of a checked target that are left out. None says that there are none."""
        if target.ndim == 1 or self.is_soft(target):
            return ignored_rows(target)
        if self.allows_unknown:
            return target == UNKNOWN
        return None

    def _is_multilabel(self, logits: Tensor, target: Tensor) -> bool:
        if self.task is not None:
            return self.task == "multi_label"
        one_logit = logits.shape[1:] in ((), (1,))
        return one_logit or target.shape == logits.shape

    def _may_read(self, target: Tensor) -> bool:
        if targets.is_free_to_read(target):
            return True
        if torch.compiler.is_compiling() or target.is_meta or not self._steps_to_check:
            return False
        self._steps_to_check -= 1
        return True

    def _check_bound(self) -> None:
        if self.is_bound:
            return
        name = type(self).__name__
        if self.needs_num_samples:
            raise LPLError(
                f"{name} needs class_counts= and num_samples= (the number of training images), or a Trainer."
            )
        raise LPLError(f"{name} has no class statistics. Pass class_counts=, or use it under a Trainer.")

    def _check_logits(self, logits: Tensor) -> None:
        if logits.ndim != 2 or not logits.is_floating_point():
            message = f"{type(self).__name__} needs float logits of shape (batch, classes), not {tuple(logits.shape)}."
            if logits.ndim == 1 and self.task == "single_label":
                message += f" {ONE_LOGIT_ADVICE}"
            raise LPLError(message)
        self.check_num_classes(logits.shape[1])

    def _check_target_shape(self, logits: Tensor, target: Tensor, multilabel: bool) -> None:
        if target.shape == logits.shape:
            return
        if not multilabel and target.shape == logits.shape[:1] and not target.is_floating_point():
            return
        indices = f"integer class indices of shape ({len(logits)},)"
        cells = f"0/1 targets of shape {tuple(logits.shape)}"
        if self.task is None:
            wanted = f"needs {indices} or {cells}."
        elif multilabel:
            wanted = f"is a multi-label method: it needs {cells}."
        elif logits.shape[1] == 1:
            wanted = f"is a single-label method. {ONE_LOGIT_ADVICE}"
        elif self.takes_soft_targets:
            wanted = f"is a single-label method: it needs {indices} or soft targets of shape {tuple(logits.shape)}."
        else:
            wanted = f"is a single-label method: it needs {indices}."
        raise LPLError(f"{type(self).__name__} {wanted} It got {target.dtype} of shape {tuple(target.shape)}.")

    def _store_counts(self, counts: Tensor, num_samples: int | None) -> None:
        if num_samples and num_samples < counts.max():
            raise LPLError(f"num_samples is {num_samples}, but one class alone has {int(counts.max())} images.")
        self.class_counts = counts.to(self.class_counts.device)
        self.num_samples = self.num_samples.new_tensor(num_samples or 0)
        self._knows_num_samples = bool(num_samples)
        self._constants = {}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        counts = state_dict.get(prefix + "class_counts")
        if counts is not None and counts.numel():
            self.bind(counts, int(state_dict[prefix + "num_samples"]))
        for name, buffer in self.named_buffers(recurse=False):  # running statistics are sized on first use
            stored = state_dict.get(prefix + name)
            if stored is None or buffer.shape == stored.shape:
                continue
            if buffer.numel() == 0 or stored.numel() == 0:
                setattr(self, name, torch.zeros_like(stored, device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._constants = {}
