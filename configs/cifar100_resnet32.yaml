extends: cifar10_resnet32
data:
  source: {class_path: CIFAR100}
