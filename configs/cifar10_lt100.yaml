extends: cifar100_lt100
data:
  source: {class_path: CIFAR10}
