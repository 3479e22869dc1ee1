# ResNet-50 from scratch, as in Kang et al. (2020). Add --data.root: a folder with the images and the three lists.
extends: [base/single_label, method/la_lpl]
model:
  network:
    class_path: TorchvisionBackbone
    init_args: {name: resnet50}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.2, momentum: 0.9, weight_decay: 5.0e-4}
  scheduler: {class_path: Cosine}
data:
  reader: {class_path: PathLists}
  batch_size: 512
  num_workers: 8
  transform:
    class_path: CroppedPhotos
    init_args: {jitter: 0.4}
trainer:
  max_epochs: 90
