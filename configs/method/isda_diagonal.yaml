# For many classes or wide features, with the authors' strength for ResNet-50 on ImageNet.
model:
  perturbation:
    class_path: ISDA
    init_args: {covariance: diagonal, strength: 7.5}
