extends: method/lpl
model:
  perturbation: {bound: 2.5, bound_spread: 0}
