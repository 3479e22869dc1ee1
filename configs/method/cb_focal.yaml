extends: method/focal
model:
  loss: {beta: 0.9999}
