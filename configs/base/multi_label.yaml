model:
  class_path: MultiLabelClassifier
  init_args:
    loss:
      class_path: RebalancedBCE
      init_args: {focal: true}
data:
  class_path: MultiLabelLongTailDataModule
