# A short run on balanced data.
extends: [base/single_label, base/small, method/lpl_balanced]
data:
  class_path: BalancedDataModule
  init_args:
    source: {class_path: FashionMNIST}
    transform:
      class_path: SmallImages
      init_args: {size: 28, padding: 2}
trainer:
  max_epochs: 3
  precision: auto
