extends: base/balanced_cifar
model:
  network:
    class_path: WideResNet
    init_args: {depth: 28, width: 10, dropout: 0.3}
  optimizer: {weight_decay: 5.0e-4}
  scheduler:
    class_path: MultiStep
    init_args: {milestones: [59, 119, 159, 199], gamma: 0.2}
trainer:
  max_epochs: 240
