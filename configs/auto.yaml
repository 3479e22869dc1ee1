# Your own images, one class each. Cross-validation chooses the backbone too. Add --data.root.
extends: [photos]
model:
  network: {class_path: BackboneChoice}
