# With the constants for VOC. The scale on negatives belongs to RebalancedBCE.
model:
  perturbation:
    class_path: NTR
    init_args: {strength: 0.01}
  loss: {negative_scale: 5}
