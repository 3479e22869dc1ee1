# Meta-Weight-Net. Its clean images are the validation split's; one is held out if the data has none.
model:
  head: {class_path: LinearHead}
  perturbation: null
  loss: {class_path: MetaWeight}
data:
  val_fraction: {if_unset: 0.1}
