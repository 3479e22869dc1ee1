model:
  perturbation: {class_path: ISDA}
