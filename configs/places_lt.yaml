# ResNet-152 from ImageNet's weights, as in Liu et al. (2019). Add --data.root, as for imagenet_lt.
extends: [imagenet_lt]
model:
  network: {name: resnet152, weights: IMAGENET1K_V1}
  optimizer: {lr: 0.01}
  scheduler:
    class_path: MultiStep
    init_args: {milestones: [10, 20]}
data:
  batch_size: 256
trainer:
  max_epochs: 30
