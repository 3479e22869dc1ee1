# ResNet-50 from scratch, as in Menon et al. (2021). Add --data.root.
extends: [base/single_label, method/la_lpl]
model:
  network:
    class_path: TorchvisionBackbone
    init_args: {name: resnet50}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.4, momentum: 0.9, weight_decay: 1.0e-4}
  scheduler:
    class_path: Cosine
    init_args: {warmup_epochs: 5}
data:
  reader: {class_path: INaturalist}
  batch_size: 512
  num_workers: 8
  transform:
    class_path: CroppedPhotos
    init_args: {mean: [0.466, 0.471, 0.380], std: [0.195, 0.194, 0.192]}
trainer:
  max_epochs: 90
