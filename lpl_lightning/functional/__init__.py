"""Pure tensor maths: no state and no Lightning."""

from lpl_lightning.functional.bounds import frequency_groups, head_classes, performance_bounds, relative_extremity
from lpl_lightning.functional.solvers import class_perturbation

__all__ = ["class_perturbation", "frequency_groups", "head_classes", "performance_bounds", "relative_extremity"]
