# CIFAR-100-LT at ratio 100, in about four minutes on one core that has bf16.
extends: [base/cifar_lt, base/small]
data:
  transform: {padding_mode: reflect}
trainer:
  max_epochs: 30
  precision: bf16-mixed
