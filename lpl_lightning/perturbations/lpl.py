"""Single-label LPL."""

from torch import Tensor

from lpl_lightning.functional.solvers import Solver, class_perturbation
from lpl_lightning.functional.targets import Counts, own_shares
from lpl_lightning.perturbations.bounded import BoundedPerturbation, ClassSplit, VaryBy
from lpl_lightning.utilities.distributed import global_batch
from lpl_lightning.utilities.messages import check_choice, check_range


class LPL(BoundedPerturbation):
    """Raise the loss of rare or weak classes and lower that of the others, by one bounded shift per class.

    Class c's shift δ has ``‖δ‖ ≤ |ε_c|``. It maximises its samples' mean cross-entropy at ``u + δ`` if the bound ε_c is
    positive, and else minimises it.

    The shift comes from :func:`~lpl_lightning.functional.class_perturbation` and is a constant in the backward pass.
    Where ``torch.distributed`` is initialised it is solved on the global batch, so every process must make the call.
    A row with a soft target counts toward each of its classes, and gets their shifts, by its shares.

    Paper: Li, Su, Wu and Zhang, "Class-level logit perturbation", 2022.

    Config: ``method/lpl``, ``method/lpl_fixed``, ``method/la_lpl``, ``method/lpl_balanced``.

    Args:
        class_counts: Training images per class. Not needed under a Trainer, or with the performance split.
        bound: ε, the part of the bound that all classes share.
        bound_spread: Δε, the part that varies by class. 0 is the paper's "fixed bound".
        split: ``"frequency"`` for long-tail data: bounds are ε + Δε·r, negative for head classes. ``"performance"``
            for balanced data: bounds are ``ε + Δε·|τ - q̄|``, negative where the class's confidence q̄ exceeds τ.
        head_fraction: Share of the classes that the frequency split takes as head.
        head_scale: Factor on the negative bounds.
        vary_by: What r compares in the frequency split: class counts, or q̄ as in the paper.
        threshold: τ of the performance split. None is the mean of q̄.
        momentum: Weight of the newest batch in the running q̄.
        solver: See :func:`~lpl_lightning.functional.class_perturbation`.
        step_size: α of the two stepwise solvers.

    Example:
        >>> import torch
        >>> lpl = LPL(class_counts=[500, 50, 5])
        >>> lpl.current_bounds()
        tensor([-3.0000,  0.3000,  3.0000])
        >>> lpl(torch.zeros(1, 3), torch.tensor([2]))
        tensor([[ 1.2247,  1.2247, -2.4495]])
    """

    task = "single_label"
    takes_soft_targets = True
    takes_ignored = True

    def __init__(
        self,
        class_counts: Counts | None = None,
        *,
        bound: float = 0.0,
        bound_spread: float = 3.0,
        split: ClassSplit = "frequency",
        head_fraction: float = 0.4,
        head_scale: float = 1.0,
        vary_by: VaryBy = "counts",
        threshold: float | None = None,
        momentum: float = 0.1,
        solver: Solver = "sphere",
        step_size: float = 0.1,
    ) -> None:
        super().__init__(
            class_counts,
            bound=bound,
            bound_spread=bound_spread,
            split=split,
            head_fraction=head_fraction,
            head_scale=head_scale,
            vary_by=vary_by,
            threshold=threshold,
            momentum=momentum,
        )
        check_choice("solver", solver, "sphere", "unit_steps", "paper")
        check_range("step_size", step_size, open_low=True)
        self.solver = solver
        self.step_size = step_size

    def perturb(self, logits: Tensor, target: Tensor) -> Tensor:
        batch, labels, own = global_batch(logits, target)
        if self.tracks_confidence:
            shares = own_shares(labels, batch)
            confidence = batch.softmax(1).masked_fill(shares == 0, 0)
            self.observe((confidence * shares).sum(0), shares.sum(0))
        per_row = self.labels_per_row(labels) if self.is_soft(labels) else None
        delta = class_perturbation(
            batch, labels, self.bounds(batch), solver=self.solver, step_size=self.step_size, labels_per_row=per_row
        )
        return logits + delta[own]
