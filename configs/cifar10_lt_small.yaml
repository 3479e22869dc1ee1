extends: cifar100_lt_small
data:
  source: {class_path: CIFAR10}
