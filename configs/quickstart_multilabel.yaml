# Synthetic mosaics of the bundled images, with skewed, co-occurring labels: offline, in about a minute.
extends: [base/multi_label, base/small, method/lpl_multilabel]
model:
  network: {widths: [16, 32, 64, 64]}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 0.01, weight_decay: 0.05}
data:
  source: {class_path: FashionMosaics}
  batch_size: 32
  transform:
    class_path: SmallImages
    init_args: {size: 56, padding: 2}
trainer:
  max_epochs: 8
