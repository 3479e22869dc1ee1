extends: cifar10_resnet110
data:
  source: {class_path: CIFAR100}
