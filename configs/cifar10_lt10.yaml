extends: cifar10_lt100
data:
  imbalance_ratio: 10
