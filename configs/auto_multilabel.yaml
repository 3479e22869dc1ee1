# Your own images, with several labels each. Cross-validation chooses the backbone too. Add --data.root.
extends: [photos_multilabel]
model:
  network: {class_path: BackboneChoice}
