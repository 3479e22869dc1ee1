# Balanced CIFAR as in ISDA (Wang et al., 2019).
extends: [base/single_label, method/lpl_balanced]
model:
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.1, momentum: 0.9, nesterov: true, weight_decay: 1.0e-4}
data:
  class_path: BalancedDataModule
  init_args:
    source: {class_path: CIFAR10}
    transform:
      class_path: SmallImages
      init_args: {padding_mode: reflect, mean: [0.4914, 0.4824, 0.4467], std: [0.2471, 0.2435, 0.2616]}
