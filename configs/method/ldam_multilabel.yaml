extends: method/bce
model:
  perturbation: {class_path: MultiLabelLDAM}
