extends: method/focal_bce
model:
  loss: {beta: 0.99}
