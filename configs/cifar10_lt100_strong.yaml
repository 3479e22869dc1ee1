extends: cifar100_lt100_strong
data:
  source: {class_path: CIFAR10}
