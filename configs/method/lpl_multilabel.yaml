# Multi-label LPL with varied bounds.
model:
  perturbation:
    class_path: MultiLabelLPL
    init_args: {bound: 0, bound_spread: 0.2}
