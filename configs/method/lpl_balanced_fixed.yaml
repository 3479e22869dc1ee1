extends: method/lpl_balanced
model:
  perturbation: {bound_spread: 0}
