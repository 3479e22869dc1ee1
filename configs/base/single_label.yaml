model:
  class_path: SingleLabelClassifier
data:
  class_path: LongTailDataModule
