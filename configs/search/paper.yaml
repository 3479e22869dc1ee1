# The paper's search ranges, for lpl compare --grid.
la:
  model.perturbation.strength: [0.5, 1, 1.5, 2, 2.5]
lpl:
  model.perturbation.head_fraction: &thresholds [0.4, 0.5, 0.6]
  model.perturbation.bound_spread: [1, 2, 3]
lpl_fixed:
  model.perturbation.head_fraction: *thresholds
  model.perturbation.bound: [1.5, 2.5, 5]
la_lpl:
  model.perturbation.0.strength: [0.5, 1, 1.5, 2, 2.5]
lpl_balanced:
  model.perturbation.bound: &bounds [0.1, 0.2, 0.3, 0.4]
  model.perturbation.bound_spread: [0.1, 0.2]
lpl_balanced_fixed:
  model.perturbation.bound: *bounds
lpl_multilabel:
  model.perturbation.head_fraction: *thresholds
  model.perturbation.bound_spread: [0.1, 0.2, 0.3]
lpl_multilabel_fixed:
  model.perturbation.head_fraction: *thresholds
  model.perturbation.bound: [0.05, 0.1]
