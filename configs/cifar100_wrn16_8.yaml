extends: cifar10_wrn16_8
data:
  source: {class_path: CIFAR100}
