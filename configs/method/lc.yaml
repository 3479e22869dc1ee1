model:
  perturbation: {class_path: LogitCompensation}
