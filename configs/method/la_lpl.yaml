model:
  perturbation:
    class_path: Compose
    init_args:
      perturbations:
        - class_path: LogitAdjustment
          init_args: {strength: 1.0}
        - class_path: LPL
          init_args: {head_scale: 0.2}
