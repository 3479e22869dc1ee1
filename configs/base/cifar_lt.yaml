# Data that is already this skewed loses no image to imbalance_ratio.
extends: [base/single_label, method/la_lpl]
data:
  source: {class_path: CIFAR100}
  imbalance_ratio: 100
  transform:
    class_path: SmallImages
    init_args: {mean: [0.4914, 0.4822, 0.4465], std: [0.2023, 0.1994, 0.2010]}
