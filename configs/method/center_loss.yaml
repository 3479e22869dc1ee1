model:
  perturbation: null
  loss: {class_path: CenterLoss}
