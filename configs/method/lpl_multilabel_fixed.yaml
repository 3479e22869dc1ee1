extends: method/lpl_multilabel
model:
  perturbation: {bound: 0.1, bound_spread: 0}
