# Mixup of every batch. It goes with any single-label method.
model:
  mixing:
    class_path: Mixup
    init_args: {alpha: 1.0}
