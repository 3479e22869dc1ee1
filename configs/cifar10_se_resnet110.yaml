extends: cifar10_resnet110
model:
  network: {squeeze_excitation: true}
  scheduler: {milestones: [79, 119, 159]}
trainer:
  max_epochs: 200
