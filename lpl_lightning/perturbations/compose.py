"""Several perturbations in a row."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from lpl_lightning.functional.targets import Counts, Task, task_name
from lpl_lightning.perturbations.base import Perturbation
from lpl_lightning.utilities.messages import LPLError


class Compose(Perturbation):
    """Apply perturbations in order, each to the output of the one before.

    ``Compose([LogitAdjustment(), LPL()])`` is the paper's LA+LPL: LPL solves on the adjusted logits.

    Args:
        perturbations: Methods for one task.
        class_counts: Counts for the members that have none of their own.
        num_samples: Number of training images, for members that need it.
    """

    needs_counts = False

    def __init__(
        self,
        perturbations: Sequence[Perturbation],
        *,
        class_counts: Counts | None = None,
        num_samples: int | None = None,
    ) -> None:
        super().__init__(class_counts, num_samples=num_samples)
        for index, member in enumerate(perturbations):
            if not isinstance(member, Perturbation):
                raise LPLError(f"Compose takes Perturbation instances, not {member!r}.")
            self.add_module(str(index), member)
        self._num_members = len(self._modules)
        tasks = {member.task: type(member).__name__ for member in self if member.task is not None}
        if len(tasks) > 1:
            found = " and ".join(f"{name} is {task_name(task)}" for task, name in tasks.items())
            raise LPLError(f"Compose needs methods for one task, but {found}.")
        self.task = next(iter(tasks), None)
        self.needs_features = any(member.needs_features for member in self)
        if class_counts is not None:
            self.bind(class_counts, num_samples)

    @staticmethod
    def prior_factor(counts: Tensor, **_: object) -> float:
        return 1.0  # the members state theirs

    def __iter__(self) -> Iterator[Perturbation]:
        # Unlike children(), this repeats a member that was given twice.
        return iter([getattr(self, str(index)) for index in range(self._num_members)])

    def __getitem__(self, index: int) -> Perturbation:
        return list(self)[index]

    @property
    def is_bound(self) -> bool:
        return all(member.is_bound for member in self)

    def bind(self, class_counts: Counts, num_samples: int | None = None) -> None:
        super().bind(class_counts, num_samples)
        for member in self:
            member.bind(self.class_counts, int(self.num_samples))

    def declare_unknown(self, unknown_counts: Counts | None = None) -> None:
        super().declare_unknown(unknown_counts)
        for member in self:
            member.declare_unknown(unknown_counts)

    def size_for(self, num_features: int | None, num_classes: int, like: Tensor) -> None:
        for member in self:
            member.size_for(num_features, num_classes, like)

    def set_progress(self, progress: float) -> None:
        super().set_progress(progress)
        for member in self:
            member.set_progress(progress)

    def check_task(self, task: Task) -> None:
        for member in self:
            member.check_task(task)

    def check_takes_soft_targets(self) -> None:
        for member in self:
            member.check_takes_soft_targets()

    def forward(
        self, logits: Tensor, target: Tensor, *, features: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        for member in self:
            extras = {"features": features, "weight": weight} if member.needs_features else {}
            logits = member(logits, target, **extras)
        return logits

    def current_bounds(self) -> Tensor | None:
        of_members = (member.current_bounds() for member in self)
        return next((bounds for bounds in of_members if bounds is not None), None)
