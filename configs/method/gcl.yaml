# Gaussian clouded logits. The head has the scale, so that evaluation's probabilities have it too.
model:
  head:
    class_path: CosineHead
    init_args: {scale: 30}
  perturbation:
    class_path: CloudedLogits
    init_args: {scale: 30, noise: 0.5}
