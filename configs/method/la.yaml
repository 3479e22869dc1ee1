model:
  perturbation: {class_path: LogitAdjustment}
