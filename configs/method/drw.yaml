# Deferred re-weighting, or class-balanced fine-tuning: the weights apply in the last fifth of training.
extends: method/cb
model:
  loss: {start: 0.8}
