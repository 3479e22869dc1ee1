extends: method/ntr
model:
  perturbation: {strength: 0.025}
  loss: {negative_scale: 2}
