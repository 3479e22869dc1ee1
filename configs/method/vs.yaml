model:
  perturbation: {class_path: VectorScaling}
