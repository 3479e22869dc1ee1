# OLTR's head, for either task, with plain cross-entropy or BCE.
model:
  head: {class_path: OLTRHead}
  perturbation: null
  loss: null
