# The recipe of Wu et al. (2020). Add --data.root with the VOCdevkit of 2007 and 2012.
# The list of training images is downloaded, and is for non-commercial use only.
extends: [base/multi_label, method/lpl_multilabel]
model:
  network:
    class_path: TorchvisionBackbone
    init_args: {name: resnet50, weights: IMAGENET1K_V1, frozen_stages: [conv1, bn1, layer1], frozen_bn: true}
  head: {class_path: NeckHead}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.02, momentum: 0.9, weight_decay: 1.0e-4}
  scheduler:
    class_path: MultiStep
    init_args: {milestones: [5, 7], warmup_steps: 500, warmup_factor: 0.3333}
data:
  reader:
    class_path: VOC
    init_args: {train_ids: voc-mlt}
  batch_size: 32
  num_workers: 4
  transform:
    class_path: WholePhotos
    init_args: {colour: true}
trainer:
  max_epochs: 8
  gradient_clip_val: 35
