extends: cifar10_se_resnet110
data:
  source: {class_path: CIFAR100}
