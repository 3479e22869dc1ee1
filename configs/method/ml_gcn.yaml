extends: method/bce
model:
  head: {class_path: MLGCNHead}
