# With the constants for VOC. The scale on negatives belongs to RebalancedBCE.
model:
  perturbation:
    class_path: NTR
    init_args: {strength: 0.01}
  loss:
    if_unset: {class_path: RebalancedBCE, init_args: {focal: true}}
    negative_scale: 5
