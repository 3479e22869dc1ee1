extends: method/rs
model:
  loss: {class_path: FocalBCE}
