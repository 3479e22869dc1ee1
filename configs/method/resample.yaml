# Cross-entropy with class-balanced re-sampling.
extends: method/ce
data:
  sampling: {class_path: ClassBalancedSampling}
