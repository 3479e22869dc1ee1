# Fine-tuning on photographs of any size.
model:
  network:
    class_path: TorchvisionBackbone
    init_args: {name: resnet50, weights: DEFAULT}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 3.0e-4, weight_decay: 0.05}
  scheduler:
    class_path: Cosine
    init_args: {warmup_epochs: 1}
data:
  batch_size: 32
  num_workers: 4
  val_fraction: 0.1
trainer:
  max_epochs: 20
