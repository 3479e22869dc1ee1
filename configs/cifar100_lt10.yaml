extends: cifar100_lt100
data:
  imbalance_ratio: 10
