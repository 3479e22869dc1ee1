extends: base/balanced_cifar
model:
  network:
    class_path: CifarResNet
    init_args: {depth: 32, shortcut: projection}
  scheduler:
    class_path: MultiStep
    init_args: {milestones: [79, 119]}
trainer:
  max_epochs: 160
