# Class-balanced cross-entropy.
extends: method/ce
model:
  loss: {beta: 0.9999}
