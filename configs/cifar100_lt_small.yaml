# CIFAR-100-LT at ratio 100, in a few minutes on one core.
extends: [base/cifar_lt, base/small]
data:
  transform: {padding_mode: reflect}
trainer:
  max_epochs: 30
  precision: auto
