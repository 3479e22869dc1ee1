# Your own photographs, with classes of similar size. Add --data.root.
extends: [base/single_label, base/photos, method/lpl_balanced]
data:
  class_path: BalancedDataModule
