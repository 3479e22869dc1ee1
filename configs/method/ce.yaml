# Plain cross-entropy.
model:
  perturbation: null
  loss: {class_path: CrossEntropy}
