# ResNet-32 on the 200-epoch schedule of Menon et al. (2021), with weight decay 5e-4 instead of their 1e-4.
extends: base/cifar_lt
model:
  network:
    class_path: CifarResNet
    init_args: {depth: 32}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.1, momentum: 0.9, weight_decay: 5.0e-4}
  scheduler:
    class_path: MultiStep
    init_args: {milestones: [160, 180], warmup_epochs: 5, interval: epoch}
trainer:
  max_epochs: 200
