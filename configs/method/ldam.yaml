# 30 * (cosine - 0.5 at most). The head has the scale, so that evaluation's probabilities have it too.
model:
  head:
    class_path: CosineHead
    init_args: {scale: 30}
  perturbation:
    class_path: LDAM
    init_args: {max_margin: 15, scale: 1}
