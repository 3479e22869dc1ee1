# LPL for balanced data, with varied bounds.
model:
  perturbation:
    class_path: LPL
    init_args: {split: performance, bound: 0.2, bound_spread: 0.2}
