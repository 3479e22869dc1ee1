# Re-weighted BCE.
extends: method/bce
model:
  loss: {class_path: ReweightedBCE}
