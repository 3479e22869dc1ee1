extends: cifar10_wrn28_10
data:
  source: {class_path: CIFAR100}
