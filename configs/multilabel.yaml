# Your own photographs, with several labels each. Add --data.root.
extends: [base/multi_label, base/photos, method/lpl_multilabel]
data:
  sampling: {class_path: ClassBalancedSampling}  # class-aware, in epochs as long as the data set
