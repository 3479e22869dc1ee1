# L-softmax, which needs a linear head.
model:
  head: {class_path: LinearHead}
  perturbation: {class_path: LargeMargin}
