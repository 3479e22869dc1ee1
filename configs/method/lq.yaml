model:
  perturbation: null
  loss: {class_path: Lq}
