# BCE with the recipe's class-aware re-sampling.
model:
  perturbation: null
  loss: {class_path: BCE}
