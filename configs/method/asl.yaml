extends: method/bce
model:
  loss: {class_path: AsymmetricLoss}
