# After training, fit a temperature or F1 thresholds on the validation split. One is held out if the data has none.
model:
  decisions: {class_path: Decisions}
data:
  val_fraction: {if_unset: 0.1}
