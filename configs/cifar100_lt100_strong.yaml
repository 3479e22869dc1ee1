# The same ResNet-32 and images as cifar100_lt100, trained to score well and not as the paper does.
extends: [base/cifar_lt, method/mixup]
model:
  network:
    class_path: CifarResNet
    init_args: {depth: 32}
  head:
    class_path: CosineHead
    init_args: {scale: 16}
  optimizer:
    class_path: lpl_lightning.modules.Muon
    init_args: {lr: 0.03, weight_decay: 0.05}
  scheduler:
    class_path: Cosine
    init_args: {warmup_epochs: 3}
  mixing: {chance: 0.5}
data:
  num_workers: 4
  transform: {padding_mode: reflect, auto_augment: true}
trainer:
  max_epochs: 100
