model:
  class_path: MultiLabelClassifier
data:
  class_path: MultiLabelLongTailDataModule
  init_args:
    sampling: {class_path: Sampling}
