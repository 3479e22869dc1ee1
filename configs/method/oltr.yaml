# OLTR's head, for either task, with plain cross-entropy or BCE. In the photos recipes, cross-validation chooses.
model:
  head: {class_path: OLTRHead}
  perturbation: null
  loss: null
