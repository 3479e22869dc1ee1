# The bundled long-tail excerpt of Fashion-MNIST: offline, in about a minute.
extends: [base/single_label, base/small, method/la_lpl]
model:
  optimizer: {lr: 0.1}
data:
  source: {class_path: FashionExcerpt}
  batch_size: 64
  transform:
    class_path: SmallImages
    init_args: {size: 28, padding: 1}
trainer:
  max_epochs: 8
