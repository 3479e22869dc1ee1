# Long-tail LPL with varied bounds.
model:
  perturbation:
    class_path: LPL
    init_args: {bound: 0, bound_spread: 3}
