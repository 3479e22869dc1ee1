# Sharpness-aware minimisation. It goes with any method, and doubles the time of a step.
model:
  sharpness: {class_path: SharpnessAware}
