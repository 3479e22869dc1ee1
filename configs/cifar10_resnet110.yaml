extends: cifar10_resnet32
model:
  network: {depth: 110}
