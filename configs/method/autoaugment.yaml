# AutoAugment with Cutout, for the CIFAR recipes. It goes with any method.
data:
  num_workers: 4
  transform: {auto_augment: true, cutout: 16}
