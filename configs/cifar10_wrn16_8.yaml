extends: cifar10_wrn28_10
model:
  network: {depth: 16, width: 8}
