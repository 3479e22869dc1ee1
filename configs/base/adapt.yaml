# After the head is fitted, adapters train in the frozen network, with augmentation and the chosen method.
model:
  tuning:
    init_args: {choose_features: false}
  adapters: {class_path: Adapters}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 7.0e-4, weight_decay: 0.01}
  decay_norms_and_biases: false
  scheduler:
    class_path: OneCycle
data:
  batch_size: 16
  num_workers: 2
  val_fraction: 0.1
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
