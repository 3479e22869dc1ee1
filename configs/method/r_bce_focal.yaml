extends: method/r_bce
model:
  loss: {focal: true}
