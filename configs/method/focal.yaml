model:
  perturbation: null
  loss: {class_path: Focal}
