"""Every perturbation, in each of its modes, as name: (how to make it, whether it is multi-label)."""

from lpl_lightning.perturbations import (
    ISDA,
    LDAM,
    LPL,
    NTR,
    Compose,
    LargeMargin,
    LogitAdjustment,
    LogitCompensation,
    MultiLabelLDAM,
    MultiLabelLPL,
    VectorScaling,
)

METHODS = {
    "lpl": (LPL, False),
    "lpl_confidence": (lambda: LPL(vary_by="confidence", bound_spread=1), False),
    "lpl_performance": (lambda: LPL(split="performance", bound=0.3, bound_spread=0.5), False),
    "lpl_unit_steps": (lambda: LPL(solver="unit_steps", bound=0.5, bound_spread=0), False),
    "la": (LogitAdjustment, False),
    "vs_lpl": (lambda: Compose([VectorScaling(gamma=0.3), LPL(head_scale=0.2)]), False),
    "ldam": (lambda: LDAM(scale=2), False),
    "large_margin": (lambda: LargeMargin(multiple=3, ramp=False), False),
    "isda": (ISDA, False),
    "isda_diagonal": (lambda: ISDA(covariance="diagonal", ramp=False), False),
    "la_isda_lpl": (lambda: Compose([LogitAdjustment(), ISDA(), LPL(head_scale=0.2)]), False),
    "multilabel_lpl": (MultiLabelLPL, True),
    "multilabel_lpl_performance": (lambda: MultiLabelLPL(split="performance", bound=0.1), True),
    "multilabel_ldam": (MultiLabelLDAM, True),
    "ntr": (lambda: NTR(strength=0.5), True),
    "lc": (LogitCompensation, True),
    "lc_lpl": (lambda: Compose([LogitCompensation(), MultiLabelLPL(vary_by="confidence")]), True),
}


def bound(name, dataset):
    """Make the method and give it the data set's counts by hand."""
    perturbation, target = METHODS[name][0](), dataset.tensors[1]
    perturbation.bind(target.sum(0) if target.ndim == 2 else target.bincount(), len(target))
    return perturbation
