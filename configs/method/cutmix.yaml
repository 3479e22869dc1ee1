# CutMix of half of the batches. It goes with any single-label method.
model:
  mixing:
    class_path: CutMix
    init_args: {alpha: 1.0, chance: 0.5}
